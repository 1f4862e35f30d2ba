"""Responses with a known map, made in milliseconds: no time series, no anatomy."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import erf

from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.space import Grid
from bids_stereo.simulate.patterns import Waves

FINE = (-15.0, -9.0, -3.0, 3.0, 9.0, 15.0)
COARSE = (-36.0, -24.0, -12.0, 12.0, 24.0, 36.0)
MAX_PREFERENCE_ARCMIN = 18.0
UNTUNED_PERCENT, TUNED_PERCENT = 0.5, 1.5


def responses(
    kind,
    *,
    runs=6,
    shape=(20, 20, 8),
    levels=FINE,
    signal=1.0,
    smooth_voxels=0.8,
    column_mm=3.0,
    width_arcmin=5.0,
    width_slope=0.3,
    seed=0,
    map_seed=0,
    shift_mm=(0, 0, 0),
):
    """Responses of every voxel of a 1 mm grid, and their true preferences (voxels,) in arcmin.

    A voxel that prefers p answers d with signal x (0.5 + 1.5 exp(-(d - p)^2 / 2w^2)) percent,
    where w = width_arcmin + width_slope x |p|. Preferences are uniform from -18 to 18 whatever
    the levels, and are fixed by ``map_seed``. In "columns" they vary smoothly, with a half period
    of ``column_mm``; in "scattered" each 1 mm cell has its own. "noise" has only the untuned 0.5,
    and its preferences are NaN. What lay at x lies at x + ``shift_mm``.

    Each run's noise has an SD of 1, is fixed by ``seed``, and is smoothed by a Gaussian with an SD
    of ``smooth_voxels``. The signal is not smoothed.
    """
    grid = Grid(tuple(shape), np.eye(4))
    levels = np.sort(np.asarray(levels, float))
    points_mm = grid.points() - np.asarray(shift_mm)
    preference = _preference_arcmin(kind, points_mm, column_mm, map_seed)
    distance = (levels[:, None] - preference) / (width_arcmin + width_slope * np.abs(preference))
    mean = UNTUNED_PERCENT + TUNED_PERCENT * np.nan_to_num(np.exp(-0.5 * distance**2))
    noise = _noise((runs, len(levels)), shape, smooth_voxels, np.random.default_rng([0, seed]))
    by_run = (signal * mean + noise).astype(np.float32)
    return Responses(levels, by_run, np.argwhere(np.ones(shape, bool)), grid), preference


def _preference_arcmin(kind, points_mm, column_mm, map_seed):
    rng = np.random.default_rng([1, map_seed])
    if kind == "noise":
        return np.full(len(points_mm), np.nan)
    if kind == "scattered":
        cells = rng.uniform(-1, 1, (64, 64, 64))
        return MAX_PREFERENCE_ARCMIN * cells[tuple(np.rint(points_mm).astype(int).T % 64)]
    if kind == "columns":
        # As in the simulator: a plane cuts these waves at pi / 4 of their frequency, on average.
        waves = Waves.random(2 * column_mm * np.pi / 4, 48, rng)
        return MAX_PREFERENCE_ARCMIN * erf(waves.at(points_mm).astype(float) / np.sqrt(2))
    raise ValueError(f"There is no kind named {kind!r}.")


def _noise(images, shape, smooth_voxels, rng):
    noise = rng.standard_normal((*images, *shape), np.float32)
    for length in shape:
        kernel = np.eye(length, dtype=np.float32)
        if smooth_voxels:
            kernel = gaussian_filter1d(kernel, smooth_voxels, axis=0, mode="constant")
        # Columns of unit length keep the variance at 1 up to the grid's faces.
        noise = np.tensordot(noise, kernel / np.linalg.norm(kernel, axis=0), (2, 0))
    return noise.reshape(*images, -1)
