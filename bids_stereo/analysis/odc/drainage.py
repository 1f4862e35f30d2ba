"""Undoing the signal that ascending veins carry from deep layers toward the pia."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bids_stereo.core.space import Array

# Markuerkiaga et al. (2016), as used by Marquardt et al. (2018). A row is a measured layer and a
# column an active one: VI, V, IV, II/III and I.
PUBLISHED_WEIGHTS = (
    (1.9,),
    (0.6, 1.5),
    (0.6, 0.3, 2.2),
    (0.5, 0.3, 1.3, 1.7),
    (0.5, 0.3, 1.3, 0.7, 1.6),
)


def leak_matrix(weights: Sequence[Sequence[float]] = PUBLISHED_WEIGHTS) -> Array:
    """What each layer's response adds to the layers above it (measured, active), as a share."""
    matrix = np.zeros((len(weights), len(weights)))
    for layer, row in enumerate(weights):
        matrix[layer, : len(row)] = row
    return np.tril(matrix / np.diag(matrix), -1)


def deconvolve(profiles: Array, leak: Array) -> Array:
    """Local responses from measured ones (..., layers). A NaN spoils the layers above it only."""
    inverse = solve_triangular(np.eye(len(leak)) + leak, np.eye(len(leak)), lower=True)
    spoiled = np.logical_or.accumulate(np.isnan(profiles), axis=-1)
    return np.where(spoiled, np.nan, np.nan_to_num(profiles) @ inverse.T)


def peak_stability(
    profile: Array, leak: Array, error: float, draws: int, rng: np.random.Generator
) -> float:
    """The share of vein models in which the deconvolved profile keeps its highest layer.

    Each weight of each model is wrong, on its own, by up to the share ``error``.
    """
    peak = deconvolve(profile, leak).argmax()
    models = np.eye(len(leak)) + leak * rng.uniform(1 - error, 1 + error, (draws, *leak.shape))
    return float(np.mean((np.linalg.inv(models) @ profile).argmax(axis=1) == peak))
