"""The quick paths of the compiled kernels give what the plain ones give, on any threads."""

import numba
import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.core.space import PhaseEncoding, Volume, apply_affine
from bids_stereo.preproc.motion import estimate_motion
from bids_stereo.preproc.motion_patches import patch_grams, read_patches
from bids_stereo.preproc.resample import resample, resample_series, sample
from bids_stereo.preproc.rigid import rigid_matrix


@pytest.mark.parametrize("shape", [(21, 17, 9), (8, 6, 1), (9, 3, 2)])
def test_lanczos_by_row_equals_lanczos_by_point(shape):
    rng = np.random.default_rng(0)
    image = Volume(rng.normal(size=shape).astype(np.float32), np.eye(4))
    image.data[5, 2, 0] = np.nan
    move = rigid_matrix([0.7, -1.2, 0.1, 0.03, -0.02, 0.3], image.grid.center_mm)
    by_point = sample(image, apply_affine(move, image.grid.points()), "lanczos").reshape(shape)
    assert np.isfinite(by_point).mean() > 0.3
    np.testing.assert_allclose(
        resample(image, image.grid, move, "lanczos").data, by_point, atol=1e-5
    )


def test_patches_are_read_and_summed_as_scipy_and_least_squares_would():
    rng = np.random.default_rng(0)
    image = rng.normal(size=(7, 8, 9)).astype(np.float32)
    points = rng.uniform(-1, 8, (1, 3, 125)).astype(np.float32)
    prior = rng.uniform(size=(1, 125)).astype(np.float32)
    no_gaps = np.empty((0, 0, 0), np.float32)
    values, weights = read_patches(image, no_gaps, np.ones(3), points, np.eye(4), prior)
    depth = np.minimum(points[0], np.array([[8], [7], [6]]) - points[0])
    np.testing.assert_allclose(weights, prior * np.clip(depth - 1, 0, 1).prod(axis=0), atol=1e-6)
    true = ndimage.map_coordinates(image.T, points[0], order=1, mode="nearest")
    np.testing.assert_allclose(values[0], true - np.average(true, weights=weights[0]), atol=1e-5)

    design = rng.normal(size=(1, 5, 125)).astype(np.float32)
    design[:, 0] = 1
    rows = (np.vstack([design[0], values]) * np.sqrt(weights)).T
    rest = rows[:, 2:] - rows[:, :2] @ np.linalg.lstsq(rows[:, :2], rows[:, 2:])[0]
    np.testing.assert_allclose(patch_grams(design, values, weights)[1][0], rest.T @ rest, atol=1e-4)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_results_do_not_depend_on_the_number_of_threads():
    rng = np.random.default_rng(0)
    tissue = 5 + ndimage.gaussian_filter(rng.normal(size=(32, 32, 15)), 1.5)
    volumes = [ndimage.shift(tissue, 0.2 * t, mode="nearest") for t in range(3)]
    series = Volume(np.stack(volumes, axis=-1).astype(np.float32), np.eye(4))
    before, results = numba.get_num_threads(), []
    try:
        for threads in (1, 2):
            numba.set_num_threads(threads)
            moves = estimate_motion(series).reference_to_volumes
            aligned = resample_series(series, series.grid, moves, tissue, PhaseEncoding("j", 0.05))
            results.append((moves, aligned.data))
    finally:
        numba.set_num_threads(before)
    for one, two in zip(*results, strict=True):
        np.testing.assert_array_equal(one, two)
