"""Means over participants, with intervals from resampling them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from bids_stereo.core.space import Array

RESAMPLINGS = 10_000


@dataclass(frozen=True)
class Estimate:
    mean: float
    count: int
    low: float | None = None
    high: float | None = None
    p: float | None = None  # two-sided, against zero
    tail_p: float | None = None  # twice the share of resampled means on the other side of zero


def bootstrap_mean(values: Array, seed: int) -> Estimate:
    """The 95% percentile interval, and Student's p.

    The share of resamplings beyond zero is too small in a small group: 0 for half of all pairs.
    """
    count, mean = len(values), float(np.mean(values))
    if count == 1:
        return Estimate(mean, count)
    chosen = np.random.default_rng(seed).integers(count, size=(RESAMPLINGS, count))
    means = values[chosen].mean(axis=1)
    low, high = np.percentile(means, [2.5, 97.5]).tolist()
    error = values.std(ddof=1) / np.sqrt(count)
    if error <= 1e-12 * np.abs(values).max():
        return Estimate(mean, count, low, high)
    p = float(2 * special.stdtr(count - 1, -abs(mean / error)))
    tail = (1 + np.count_nonzero(means * mean <= 0)) / (1 + RESAMPLINGS)
    return Estimate(mean, count, low, high, p, min(2 * float(tail), 1))


def false_discovery_q(p: Sequence[float | None]) -> list[float | None]:
    """Benjamini and Yekutieli's (2001) adjustment of the p values that there are."""
    known = [own for own in p if own is not None]
    adjusted = iter(stats.false_discovery_control(known, method="by").tolist() if known else ())
    return [None if own is None else next(adjusted) for own in p]
