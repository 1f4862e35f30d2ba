"""The mean of a map in bins of depth, with its uncertainty over runs."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bids_stereo.analysis.stats.intervals import t_interval
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class DepthProfile:
    """Arrays (bins,). Empty bins are NaN, and so are the interval and p of a single run."""

    depths: Array  # the bins' centres; 0 is white matter and 1 the pia
    values: Array
    low: Array
    high: Array
    p: Array  # two-sided, against 0
    units: Array  # how many are in each bin


def depth_profile(by_run: Array, depth: Array, bins: int) -> DepthProfile:
    """Average estimates (runs, units) in equal bins of ``depth`` (units,).

    No unit is chosen by its response. Only units that every run measured count, and runs are the
    independent samples, because neighbouring units share their noise.
    """
    kept = np.isfinite(depth) & np.isfinite(by_run).all(axis=0)
    index = np.minimum((depth[kept] * bins).astype(int), bins - 1)
    counts = np.bincount(index, minlength=bins)
    sums = np.array([np.bincount(index, run[kept], bins) for run in by_run])
    means = sums / np.where(counts > 0, counts, np.nan)
    low, high, p = np.full((3, bins), np.nan)
    if len(means) > 1:
        for place in np.flatnonzero(np.ptp(means, axis=0) > 0):
            low[place], high[place] = t_interval(means[:, place])
            p[place] = stats.ttest_1samp(means[:, place], 0).pvalue
    return DepthProfile((np.arange(bins) + 0.5) / bins, means.mean(axis=0), low, high, p, counts)
