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


def bootstrap_mean(values: Array, seed: int) -> Estimate:
    """The 95% percentile interval, and Student's p.

    The share of resamplings beyond zero is no p for a small group: it is 0 for half of all pairs.
    """
    count, mean = len(values), float(np.mean(values))
    if count == 1:
        return Estimate(mean, count)
    chosen = np.random.default_rng(seed).integers(count, size=(RESAMPLINGS, count))
    low, high = np.percentile(values[chosen].mean(axis=1), [2.5, 97.5]).tolist()
    error = values.std(ddof=1) / np.sqrt(count)
    if error <= 1e-12 * np.abs(values).max():
        return Estimate(mean, count, low, high)
    return Estimate(mean, count, low, high, float(2 * special.stdtr(count - 1, -abs(mean / error))))


def false_discovery_q(p: Sequence[float | None]) -> list[float | None]:
    """Benjamini and Yekutieli's (2001) adjustment of the p values that there are."""
    known = [own for own in p if own is not None]
    adjusted = iter(stats.false_discovery_control(known, method="by").tolist() if known else ())
    return [None if own is None else next(adjusted) for own in p]
