"""Accuracy of the registration to the anatomy, through the engine that the step calls.

On the simulator it compares true and estimated errors. On pycortex's S1 (under
$BIDS_STEREO_TEST_DATA or ../shared/data) it compares the fit from the headers with the published
matrices, and fits from random starts with each other. An argument sets the number of starts.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.engines.registry import COREG
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.boundary import fit_boundaries
from bids_stereo.preproc.boundary_contrast import Boundary, Sampler
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth

DATA = Path(os.environ.get("BIDS_STEREO_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
COREGISTER = COREG["builtin"].coregister
SIMULATIONS: dict[str, dict] = {
    "1 mm": {},
    "0.7 mm": {"voxel_mm": 0.7, "matrix": (90, 90, 24)},
    "2 mm": {"voxel_mm": 2.0, "matrix": (32, 32, 14)},
    "10 slices": {"matrix": (64, 64, 10)},
    "fivefold noise": {"noise": 5.0},
    "uncorrected 20 Hz": {"field_hz": 20.0},
    "uncorrected 80 Hz": {"field_hz": 80.0},
}


def simulated(name: str, seed: int, folder: Path) -> None:
    """With distortion, the error is that of the head's pose; no rigid fit places every voxel."""
    plain = {"sessions": 1, "runs": 1, "volumes": 1, "field_hz": 0, "fieldmap": "none"}
    simulate("disparity", folder, DisparityOptions(**plain | SIMULATIONS[name], seed=seed))
    truth = Truth(folder)
    bold, t1w = (next(folder.glob(f"sub-01/**/*_{end}.nii.gz")) for end in ("bold", "T1w"))
    cortices = [Cortex(truth.surface(h, "white")[0], *truth.surface(h, "pial")) for h in "LR"]
    placed = COREGISTER(read_volume(bold), read_volume(t1w), cortices, start=None, dof=6)
    true = np.linalg.inv(truth.head_to_scanner(bold)[0])
    intensity_mm = displacement_mm(placed.intensity.fixed_to_moving, true, placed.points_mm)
    print(
        f"{name}: {placed.distance_mm(true):.2f} mm off (intensity alone {intensity_mm:.2f}), "
        f"estimated {placed.error_mm:.2f}, {len(placed.doubts)} doubts"
    )


def mean_mm(a: Array, b: Array, points: Array) -> float:
    return float(np.linalg.norm(apply_affine(a - b, points), axis=1).mean())


def random_move(rng: np.random.Generator, center_mm: Array) -> Array:
    """A shift of 5 to 10 mm and a turn of 5 to 10 degrees, in any direction."""
    shift, turn = (v * rng.uniform(5, 10) / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
    angles = Rotation.from_rotvec(turn, degrees=True).as_euler("xyz")
    return rigid_matrix(np.r_[shift, angles], center_mm)


def real(folder: Path, t1w: Volume, cortices: list[Cortex], starts: int) -> None:
    epi = read_volume(folder / "reference.nii.gz")
    published = np.linalg.inv(json.loads((folder / "matrices.xfm").read_text())["magnet"])
    sampler, boundary = Sampler.of(epi), Boundary.of(cortices)
    covered = boundary.part(sampler.covers(boundary.samples_mm, published))
    points = apply_affine(np.linalg.inv(published), covered.points_mm)
    placed = COREGISTER(epi, t1w, cortices, start=None, dof=6)
    alone = fit_boundaries(epi, cortices, [published])
    print(f"{folder.name}: estimated error {placed.error_mm:.2f} mm, {len(placed.doubts)} doubts")
    for name, pose in {
        "published matrix": published,
        "fit from the headers": placed.epi_to_t1w,
        "its intensity stage": placed.intensity.fixed_to_moving,
        "boundaries alone, from the published matrix": alone.epi_to_t1w,
    }.items():
        print(
            f"  {name}: a mean of {mean_mm(pose, published, points):.2f} mm from the published, "
            f"{mean_mm(pose, placed.epi_to_t1w, points):.2f} from the fit; grey-white contrast "
            f"{np.median(sampler.percent(covered.samples_mm, pose)):.1f}%"
        )
    rng, began = np.random.default_rng(0), time.process_time()
    moves = [random_move(rng, covered.points_mm.mean(axis=0)) for _ in range(starts)]
    fits = [COREGISTER(epi, t1w, cortices, start=move @ published, dof=6) for move in moves]
    seconds = (time.process_time() - began) / starts
    gaps = np.array([[mean_mm(a.epi_to_t1w, b.epi_to_t1w, points) for a in fits] for b in fits])
    together = list(range(starts))
    while (within := gaps[np.ix_(together, together)]).max() > 0.5:
        del together[within.sum(axis=0).argmax()]
    missed = sum(not fit.doubts for index, fit in enumerate(fits) if index not in together)
    print(
        f"  {len(together)} of {starts} random starts end within {within.max():.2f} mm of each "
        f"other; {sum(bool(fit.doubts) for fit in fits)} flagged, {missed} astray and not flagged; "
        f"{seconds:.1f} s of CPU each"
    )


def main(starts: int) -> None:
    for seed, name in enumerate(SIMULATIONS, start=10):
        with tempfile.TemporaryDirectory() as scratch:
            simulated(name, seed, Path(scratch))
    folder = DATA / "pycortex-s1"
    if not folder.is_dir():
        print(f"{folder} is missing, so the real EPIs are left out.")
        return

    def mesh(name: str) -> tuple[Array, Array]:
        image = nib.GiftiImage.from_filename(folder / "surfaces" / f"{name}.gii")
        return image.agg_data(("pointset", "triangle"))

    cortices = [Cortex(mesh(f"wm_{side}")[0], *mesh(f"pia_{side}")) for side in ("lh", "rh")]
    t1w = read_volume(folder / "anatomicals" / "raw.nii.gz")
    for name in ("retinotopy", "fullhead"):
        real(folder / "transforms" / name, t1w, cortices, starts)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
