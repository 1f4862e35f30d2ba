"""How strongly voxels prefer their winning level, judged on runs that did not choose it."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p, relabel_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class Strength:
    value: float
    interval: tuple[float, float] | None  # None with two runs
    null: Array
    p: float


def voxel_strength(by_run: Array) -> Array:
    """The response (voxels,) to the preferred level less that to the others, on a left-out run.

    ``by_run`` is (runs, levels, voxels). The other runs choose the level, so noise gives 0, where
    the winner's plain lead is always positive.
    """
    runs, levels, _ = by_run.shape
    if runs < 2:
        raise Unworkable("There is only one run, so none can be left out.", "Give two or more.")
    centred = by_run - by_run.mean(axis=1, keepdims=True)
    others = centred.sum(axis=0) - centred
    wins = others == others.max(axis=1, keepdims=True)
    lead = (centred * wins).sum(axis=1) / np.maximum(wins.sum(axis=1), 1)
    return lead.mean(axis=0) * levels / (levels - 1)


def mean_strength(by_run: Array, permutations: int, rng: np.random.Generator) -> Strength:
    """The mean over voxels, against relabelling the levels run by run."""

    def mean(estimates: Array) -> float:
        return float(voxel_strength(estimates).mean())

    value = mean(by_run)
    null = np.array([mean(relabel_runs(by_run, rng)) for _ in range(permutations)])
    interval = None
    if len(by_run) > 2:
        interval = interval_over_runs(lambda runs: mean(by_run[runs]), len(by_run))
    return Strength(value, interval, null, permutation_p(value, null))


def preference_shares(by_run: Array) -> Array:
    """The share (levels,) of voxels in which each level wins."""
    winners = by_run.mean(axis=0).argmax(axis=0)
    return np.bincount(winners, minlength=by_run.shape[1]) / len(winners)


def noise_shares(by_run: Array) -> Array:
    """The shares (levels,) that noise alone gives, from two or more runs' residuals.

    A level with few trials is noisier, and so wins more often than one in ``levels``.
    """
    residuals = by_run - by_run.mean(axis=0)
    return np.mean(
        [preference_shares(sign * run[None]) for run in residuals for sign in (1, -1)], axis=0
    )
