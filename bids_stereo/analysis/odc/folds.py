"""Which runs are held out together, and the relabellings of whole runs that make a null."""

from collections.abc import Sequence
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import special

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

Fold = tuple[int, ...]  # the runs that are held out


def make_folds(tasks: Sequence[str]) -> list[Fold]:
    """The first run of each task, then the second, and so on; single runs if no task has two."""
    if len(tasks) < 2:
        raise Unworkable(
            "There is only one run, and voxels must be chosen on other runs than are scored.",
            "Give two or more runs that stimulate each eye.",
        )
    turns = [list(tasks[:run]).count(task) for run, task in enumerate(tasks)]
    if not max(turns):
        return [(run,) for run in range(len(tasks))]
    return [
        tuple(run for run, own in enumerate(turns) if own == turn) for turn in range(max(turns) + 1)
    ]


def eye_swaps(runs: int, most: int, rng: np.random.Generator) -> Array:
    """Signs (draws, runs), -1 where a run's eyes are swapped: all other labellings, or ``most``.

    Swapping every run changes no result, so the first run keeps its labels.
    """
    if 2 ** (runs - 1) - 1 <= most:
        rest = np.array(list(product((1, -1), repeat=runs - 1)))[1:]
    else:
        rest = rng.choice((1, -1), (most, runs - 1))
    return np.column_stack([np.ones(len(rest), int), rest])


def labellings(swaps: Array) -> Array:
    """The true labels, then those with each run left out (0), then ``swaps``."""
    runs = swaps.shape[1]
    return np.vstack([np.ones((1, runs), int), 1 - np.eye(runs, dtype=int), swaps])


def task_orders(
    tasks: Sequence[str], first: str, second: str, most: int, rng: np.random.Generator
) -> list[list[str]]:
    """The other ways to deal two tasks to their runs, or ``most`` random ones."""
    runs = [run for run, task in enumerate(tasks) if task in (first, second)]
    count = list(tasks).count(first)
    if comb(len(runs), count) - 1 <= most:
        deals = [own for own in combinations(runs, count) if any(tasks[k] != first for k in own)]
    else:
        deals = [tuple(rng.choice(runs, count, replace=False)) for _ in range(most)]
    return [
        [first if run in own else second if run in runs else task for run, task in enumerate(tasks)]
        for own in deals
    ]


def known_mean(values: Array, axis: int = 0) -> Array:
    """The mean of the values that are not NaN; NaN if there is none."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


def jackknife_margin(left_out: Array, folds: Sequence[Fold]) -> Array:
    """Half the 95% interval (Tukey 1958), from a statistic (runs, ...) without each run in turn.

    NaN if leaving a run out would leave a fold nothing to learn from.
    """
    runs = len(left_out)
    if runs - max(map(len, folds)) < 2:
        return np.full(left_out.shape[1:], np.nan)
    return special.stdtrit(runs - 1, 0.975) * np.sqrt(runs - 1) * left_out.std(axis=0)
