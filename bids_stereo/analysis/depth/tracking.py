"""How closely single trials' decoded positions follow the true ones, and whether by chance.

Shuffling true positions against leave-one-run-out estimates is not a valid test: each pair of runs
counts twice, once in each role. So the test takes estimates from models that saw only earlier
runs, against which a run's shuffle is exact, and whose scores add up as a martingale over runs.
"""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.analysis.stats.permutation import permutation_p, shuffle_within_runs
from bids_stereo.core.space import Array

_LEAST_STRATUM = 3
_MOST_CORRELATION = 0.8  # of the axes within joined strata


@dataclass(frozen=True)
class Score:
    value: float
    null: float
    p: float


@dataclass(frozen=True)
class Tracking:
    """All NaN if the axis does not vary apart from the other."""

    slope: Score
    error: Score  # mean absolute, in scene units


def varied_axes(trials: TrialSet) -> dict[str, Array]:
    """The true positions on z, and on x if there are two or more."""
    has_x = trials.x is not None and np.ptp(trials.x) > 0
    return {"z": trials.z} | ({"x": trials.x} if trials.x is not None and has_x else {})


def strata(trials: TrialSet, axis: str) -> Array:
    """Numbers (trials,) for groups that share a run and a place on the other axis.

    Where most places have a single trial in a run, neighbouring places are joined, unless the
    axes go together among neighbours: then one axis's signal would pass for the other's.
    """
    other = varied_axes(trials).get("x" if axis == "z" else "z", np.zeros(len(trials.z)))
    groups, count = np.empty(len(other), int), 0
    for run in range(trials.runs):
        _, place, sizes = np.unique(
            other[trials.run == run], return_inverse=True, return_counts=True
        )
        if np.median(sizes) < 2:
            place = ((np.cumsum(sizes) - sizes) // _LEAST_STRATUM)[place]
        groups[trials.run == run] = count + place
        count += place.max() + 1
    groups = np.unique(groups, return_inverse=True)[1]
    if _tied(varied_axes(trials)[axis], other, groups):
        return np.unique(np.column_stack([trials.run, other]), axis=0, return_inverse=True)[1]
    return groups


def _within(true: Array, groups: Array) -> Array:
    return (true - (np.bincount(groups, true) / np.bincount(groups))[groups]).round(12)


def _tied(true: Array, other: Array, groups: Array) -> bool:
    """Whether each recurring position has one place on the other axis, or follows it in strata."""
    levels, pairs = len(np.unique(true)), len(np.unique(np.column_stack([true, other]), axis=0))
    one, two = _within(true, groups), _within(other, groups)
    follows = abs(one @ two) > _MOST_CORRELATION * np.linalg.norm(one) * np.linalg.norm(two)
    return bool(follows or levels == pairs <= len(true) / 2)


def slope_within(decoded: Array, true: Array, groups: Array) -> float:
    """The slope of decoded on true position within strata, so that the other axis adds nothing."""
    apart = _within(true, groups)
    return float(apart @ decoded / (apart @ apart)) if apart.any() else np.nan


def track(
    trials: TrialSet,
    axis: str,
    decoded: Array,
    forward: Array,
    permutations: int,
    rng: np.random.Generator,
) -> Tracking:
    """``decoded`` comes from all other runs; ``forward`` from earlier ones, or is NaN."""
    true, groups = varied_axes(trials)[axis], strata(trials, axis)
    apart, tested = _within(true, groups), np.isfinite(forward)
    if not apart.any():
        return Tracking(Score(np.nan, np.nan, np.nan), Score(np.nan, np.nan, np.nan))
    every = np.arange(len(true))
    orders = np.vstack([every, shuffle_within_runs(every, groups, permutations, rng)])
    errors = np.abs(true[orders] - decoded).mean(axis=1)
    agreement = apart[orders[:, tested]] @ forward[tested]
    closeness = -np.abs(true[orders[:, tested]] - forward[tested]).sum(axis=1)
    p_slope, p_error = (
        permutation_p(own[0], own[1:]) if tested.any() else np.nan
        for own in (agreement.round(9), closeness)
    )
    return Tracking(
        Score(slope_within(decoded, true, groups), 0.0, p_slope),
        Score(float(errors[0]), float(errors[1:].mean()), p_error),
    )
