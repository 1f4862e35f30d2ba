"""Nulls by relabelling, which leaves the data's structure in space intact."""

import numpy as np

from bids_stereo.core.space import Array


def permutation_p(value: float, null: Array) -> float:
    """(1 + hits) / (1 + draws), where a hit is a draw that is not below ``value``.

    Ties count as hits even when rounding parts them, and so do draws that are NaN. For two sides,
    pass distances from the null's centre.
    """
    if np.isnan(value):
        return float("nan")
    misses = (null < value) & ~np.isclose(null, value, rtol=1e-9, atol=0)
    return float((1 + np.count_nonzero(~misses)) / (1 + len(null)))


def shuffle_within_runs(labels: Array, runs: Array, count: int, rng: np.random.Generator) -> Array:
    """``count`` copies (count, trials) of the trials' labels, each shuffled within every run."""
    shuffled = np.tile(labels, (count, 1))
    for run in np.unique(runs):
        shuffled[:, runs == run] = rng.permuted(shuffled[:, runs == run], axis=1)
    return shuffled


def relabel_runs(estimates: Array, rng: np.random.Generator) -> Array:
    """Estimates (runs, conditions, units) with each run's conditions in a new order.

    All units of a run get the same order. A condition that a run lacks (all NaN) stays in place.
    """
    relabelled = estimates.copy()
    for run, own in enumerate(estimates):
        present = np.flatnonzero(~np.isnan(own).all(axis=1))
        relabelled[run, present] = own[rng.permutation(present)]
    return relabelled
