"""95% intervals over independent units: runs or participants, never voxels."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bids_stereo.core.space import Array


def t_interval(values: Array) -> tuple[float, float]:
    """Student's interval for the mean of two or more values."""
    count = len(values)
    half = special.stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)
    return float(np.mean(values) - half), float(np.mean(values) + half)


def interval_over_runs(statistic: Callable[[Array], float], runs: int) -> tuple[float, float]:
    """The jackknife interval (Tukey 1958) about a statistic of two or more runs.

    ``statistic`` takes the indices of the runs to use. For a mean this is Student's interval.
    """
    every = np.arange(runs)
    left_out = np.array([statistic(np.delete(every, run)) for run in every])
    return t_interval(statistic(every) + (runs - 1) * (left_out.mean() - left_out))
