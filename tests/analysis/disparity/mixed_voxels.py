"""Voxels that average a flat map of tuned points, with uneven gain and noise."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import erf

from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.space import Grid
from tests.analysis.disparity.synthetic import FINE

POINTS = 4  # along a voxel's side
PREFERENCES = {
    "uniform": lambda field: 18 * erf(field / np.sqrt(2)),
    "normal": lambda field: 9 * field,
    "near": lambda field: 8 * field - 5,
    "wide": lambda field: 40 * erf(field / np.sqrt(2)),
}


def mixed_voxels(
    *,
    levels=FINE,
    width=5.0,
    slope=0.3,
    preferences="uniform",
    blur=0.5,
    baseline_sd=0.0,
    bias=0.0,
    signal=2.0,
    runs=6,
    side=40,
    seed=0,
):
    """``blur`` is in voxels; ``bias`` is the SD of a profile that is added to every voxel."""
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal((side * POINTS,) * 2), POINTS, mode="wrap")
    preference = PREFERENCES[preferences](field / field.std())
    levels = np.array(levels, float)
    distance = (levels[:, None, None] - preference) / (width + slope * np.abs(preference))
    points = gaussian_filter(np.exp(-0.5 * distance**2), blur * POINTS, mode="wrap", axes=(1, 2))
    veins = rng.lognormal(0, 0.4, (side, side))
    mean = signal * veins * (0.4 + points[:, ::POINTS, ::POINTS])
    mean += rng.normal(0, baseline_sd, (side, side)) + rng.normal(0, bias, (len(levels), 1, 1))
    noise = rng.standard_normal((runs, len(levels), side, side))
    noise = gaussian_filter(noise, 0.6, mode="wrap", axes=(2, 3))
    by_run = (mean + np.sqrt(veins) * noise / noise.std()).reshape(runs, len(levels), -1)
    shape = (side, side, 1)
    return Responses(
        levels, by_run.astype(np.float32), np.argwhere(np.ones(shape)), Grid(shape, np.eye(4))
    )
