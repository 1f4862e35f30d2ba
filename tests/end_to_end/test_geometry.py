"""A simulated slab through the whole command: do its voxels end where the tissue was?"""

import json

import nibabel as nib
import nitransforms as nt
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from bids_stereo.core.space import Grid
from bids_stereo.simulate.truth import Truth
from tests.end_to_end.command import image, one, run

pytestmark = pytest.mark.slow
CASES = [
    ("i", "RAS", "epi"),
    ("i-", "oblique", "reversed"),
    ("j", "LAS", "phasediff"),
    ("j-", "oblique", "hz"),
    ("k", "LAS", "reversed"),
    ("k-", "RAS", "epi"),
]


def rms(vectors):
    return float(np.sqrt(np.mean(np.sum(np.square(vectors), axis=-1))))


def errors_in_voxels(bids, out, raw):
    """A run's errors of motion, distortion and place, as RMS over the brain."""
    truth, name = Truth(bids), raw.name.removesuffix("_bold.nii.gz")
    bold = image(out, f"{name}_space-T1w_desc-preproc_bold.nii.gz")
    grid = Grid(bold.shape[:3], bold.affine)
    brain = truth.brain(grid) & np.isfinite(bold.get_fdata()).all(axis=3)
    points, voxel_mm = grid.points(brain), grid.voxel_mm.mean()

    to_reference = nt.linear.load(one(out, f"{name}_*desc-coreg_xfm.txt"), fmt="itk").matrix
    to_volumes = nt.linear.load(one(out, f"{name}_*desc-hmc_xfm.txt"), fmt="itk").matrix
    found = np.array([apply_affine(m @ to_reference, points[::7]) for m in to_volumes])
    true = np.array([apply_affine(m, points[::7]) for m in truth.head_to_scanner(raw)])
    wrong = (found - true) / voxel_mm

    field = image(out, f"{name}_desc-boldref_fieldmap.nii.gz")
    at = apply_affine(np.linalg.inv(field.affine) @ to_reference, points).T
    field_hz = map_coordinates(field.get_fdata(), at, order=1, mode="nearest")
    sidecar = json.loads(one(out, f"{name}_desc-boldref_fieldmap.json").read_text())
    shift = (field_hz - truth.on("field", grid)[brain]) * sidecar["TotalReadoutTime"]
    direction = sidecar["PhaseEncodingDirection"]
    step = nib.load(raw).affine[:3, "ijk".index(direction[0])] / voxel_mm
    along = shift[::7, None] * step * (-1 if direction.endswith("-") else 1)
    return {
        "motion": rms(wrong - wrong.mean(axis=0)),
        "distortion": rms(shift[:, None]),
        "place": rms(wrong + along),  # where the signal was fetched, against where it lay
    }


@pytest.mark.parametrize(("direction", "storage", "fieldmap"), CASES)
def test_motion_distortion_and_place_are_recovered(tmp_path, direction, storage, fieldmap):
    bids, out = tmp_path / "raw", tmp_path / "out"
    run(
        *("simulate", "disparity", bids, "--sessions", 1, "--runs", 2, "--volumes", 12),
        *("--phase-encoding", direction, "--storage", storage, "--fieldmap", fieldmap),
    )
    for events in bids.rglob("*_events.*"):
        events.unlink()
    run(bids, out, "participant")
    for raw in sorted(bids.glob("sub-01/**/*_bold.nii.gz")):
        errors = errors_in_voxels(bids, out, raw)
        print(direction, storage, fieldmap, {name: round(x, 3) for name, x in errors.items()})
        assert errors["motion"] < 0.1
        assert errors["distortion"] < 0.3
        assert errors["place"] < 0.4
