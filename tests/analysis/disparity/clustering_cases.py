"""Data sets of 4 runs and 576 voxels, by seed, for clustering's tests and its benchmark."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.analysis.disparity.synthetic import responses

SHAPE = (12, 12, 4)


def small(kind, seed, **options):
    return responses(kind, runs=4, shape=SHAPE, seed=seed, map_seed=seed, **options)[0]


def biased_veins(seed):
    """One bias between levels, seen through patches of high gain and high noise."""
    data = small("noise", seed, signal=0)
    field = gaussian_filter(np.random.default_rng([2, seed]).standard_normal(SHAPE), 1.5)
    gain = np.exp(0.6 * field / field.std()).ravel()
    by_run = gain * np.linspace(1, 3, 6)[:, None] + np.sqrt(gain) * data.by_run
    return replace(data, by_run=by_run.astype(np.float32))


def blurred_scatter(seed):
    """Scattered tuning and white noise, blurred together."""
    data, _ = responses(
        "scattered", runs=4, shape=(16, 16, 8), smooth_voxels=0, seed=seed, map_seed=seed
    )
    blurred = gaussian_filter(data.by_run.reshape(4, 6, 16, 16, 8), 0.8, axes=(2, 3, 4))
    inner = np.all((data.ijk >= 2) & (data.ijk < np.add(SHAPE, 2)), axis=1)
    return replace(data, by_run=blurred.reshape(4, 6, -1)).of_voxels(inner)


CASES = {
    "smooth noise": lambda seed: small("noise", seed),
    "bias and veins": biased_veins,
    "strong scattered tuning": lambda seed: small("scattered", seed, signal=4, smooth_voxels=0),
    "scattered tuning in smooth noise": lambda seed: small("scattered", seed, signal=1.5),
    "blurred scattered tuning": blurred_scatter,
    "weak 3 mm columns": lambda seed: small("columns", seed, signal=0.6),
}
