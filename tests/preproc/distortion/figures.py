"""The measurements behind the tests and docs/distortion.md.

Print them all with ``python -m tests.preproc.distortion.figures DATA_FOLDER``.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import PHASE_DIRECTIONS
from bids_stereo.preproc.distortion import (
    field_from_phase,
    field_from_reversed,
    phase_to_radians,
    place_field,
    unwarp,
)
from bids_stereo.preproc.distortion.kernels import sample_with_gradient
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.resample import resample
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth
from tests.preproc.distortion import phantom
from tests.preproc.distortion.phantom import correlation, load, load_epi


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def agreement(scans, field_hz, mask):
    return correlation(*(unwarp(image, field_hz, encoding) for image, encoding in scans), mask)


def siemens(folder):
    scans = [load_epi(folder, "dir-PA_epi"), load_epi(folder, "dir-AP_epi")]
    fitted, cpu_s = timed(field_from_reversed, scans)
    phase = load(folder, "phasediff")
    radians = phase.like(phase_to_radians(phase.data))
    measured = field_from_phase(radians, load(folder, "magnitude1"), 0.00246)
    field_hz = resample(measured.field_hz, fitted.field_hz.grid)
    head = head_mask(fitted.magnitude)
    both = head & phantom.bright(resample(measured.magnitude, field_hz.grid))
    placed = [place_field(measured, *scan, same_contrast=False).corrected for scan in scans]
    return {
        "before": correlation(scans[0][0], scans[1][0], head),
        "after": correlation(*fitted.corrected, head),
        "field_r": correlation(field_hz, fitted.field_hz, both),
        "slope": np.polyfit(field_hz.data[both], fitted.field_hz.data[both], 1)[0],
        **{
            f"phase x {scale}": agreement(scans, scale * np.nan_to_num(field_hz.data), both)
            for scale in (1, -1, 0.75, 1.25)
        },
        "phase placed": correlation(*placed, both),
        "cpu_s": cpu_s,
    }


def four_directions(folder):
    along_j, along_i = (
        [load_epi(folder, f"dir-{name}_epi") for name in names]
        for names in (("AP", "PA"), ("LR", "RL"))
    )
    from_j, from_i = field_from_reversed(along_j), field_from_reversed(along_i)
    inside = phantom.bright(from_j.magnitude, from_i.magnitude)
    gap = (from_j.field_hz.data - from_i.field_hz.data)[inside] * along_j[0][1].readout_s
    return {
        "median_gap_voxels": np.median(np.abs(gap)),
        "rms_gap_voxels": np.sqrt(np.mean(gap**2)),
        "field_r": correlation(from_j.field_hz, from_i.field_hz, inside),
        **{
            f"j pair, i field x {scale}": agreement(along_j, scale * from_i.field_hz.data, inside)
            for scale in (0, 1, -1)
        },
    }


def simulated(folder, **options):
    """RMS error in voxels, over the brain, of the field from a run and one reversed scan."""
    small = {"sessions": 1, "runs": 1, "volumes": 1, "signal": 0, "anatomy": False}
    simulate("disparity", folder, DisparityOptions(**small, fieldmap="reversed", **options))
    paths = [next(folder.glob(f"sub-01/*/*/*_{kind}.nii.gz")) for kind in ("bold", "epi")]
    scans = [load_epi(path.parent, path.name.split(".")[0]) for path in paths]
    placed = place_field(field_from_reversed(scans), *scans[0], same_contrast=True)
    truth = Truth(folder)
    grid = placed.field_hz.grid.moved(np.linalg.inv(truth.head_to_scanner(paths[0])[0]))
    error_hz = (placed.field_hz.data - truth.on("field", grid))[truth.brain(grid)]
    return np.sqrt(np.mean(error_hz**2)) * scans[0][1].readout_s


def hard_slab(shape):
    """0.7 mm, SNR 10, coil bias, shifts of up to 15 voxels, and tissue across the faces."""
    moved = phantom.pose((0.4, -0.3, 0.5), (0.5, 0, -0.4))
    grid = phantom.make_grid(shape, 0.7)
    return phantom.pair(grid, "j", moved=moved, readout_s=0.25, noise=0.1, bias=0.7, fold_mm=12)


def sampler_speed_ratio():
    """SciPy's time for values alone, over the kernel's for values and three derivatives."""
    image = np.random.default_rng(0).random((192, 192, 34), np.float32)
    voxels = np.indices(image.shape, np.float32).reshape(3, -1) + np.float32(0.3)
    _, library_s = timed(
        lambda: ndimage.map_coordinates(image, voxels, prefilter=False, mode="nearest")
    )
    return library_s / timed(sample_with_gradient, image, voxels)[1]


def main(data):
    scans = hard_slab((192, 192, 34))
    fitted, cpu_s = timed(field_from_reversed, scans)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    error = phantom.error_voxels(fitted.field_hz, readout_s=0.25)
    print(f"192 x 192 x 34: {error:.2f} voxel, {cpu_s:.1f} s, peak {peak_mb:.0f} MB")
    print(f"sampler: {sampler_speed_ratio():.1f} times SciPy's speed")
    for name, measure in (("siemens-session", siemens), ("pepolar-phantom", four_directions)):
        print(name, {key: round(float(value), 3) for key, value in measure(data / name).items()})
    for row, storage in enumerate(phantom.STORAGE):
        for seed, direction in enumerate(PHASE_DIRECTIONS, start=6 * row):
            with tempfile.TemporaryDirectory() as folder:
                error = simulated(
                    Path(folder), storage=storage, phase_encoding=direction, seed=seed
                )
            print(f"simulated {storage} {direction}: {error:.2f} voxel", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
