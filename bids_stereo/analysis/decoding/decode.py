"""Decoding with one run left out, and its permutation null.

Nothing before the classifier is fitted to the labels. So each fold's kernel serves every
permutation, and the null still goes through the same steps as the result.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from bids_stereo.analysis.decoding import svm
from bids_stereo.analysis.glm.trials import Trials
from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p, shuffle_within_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Decoding
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class Decoded:
    classes: tuple[str, ...]
    accuracy: float  # the mean over classes of the share of trials that were recognised
    interval: tuple[float, float]
    null: Array  # (permutations,) accuracies
    p: float
    confusion: Array  # (true, predicted) counts of trials
    runs: int
    voxels: int  # in each fold


def choose_units(response: Array, variation: Array, count: int, both: bool = True) -> Array:
    """Indices of ``count`` units, from the training runs' statistics (runs, units).

    Two rankings take turns: by the response to all trials, and by the variation between trials,
    which finds units that tell classes apart but have no mean response. Without ``both`` the second
    serves only where the design has no baseline.
    """
    # The cube root makes F nearly normal, so that one run with an artefact does not decide.
    scores = [np.cbrt(variation).sum(axis=0)]
    if response.any():
        scores = [*(scores if both else ()), response.sum(axis=0)]
    in_turn = np.column_stack([_largest(score, count) for score in scores]).ravel()
    first_places = np.sort(np.unique(in_turn, return_index=True)[1])
    return np.sort(in_turn[first_places[:count]])


def _largest(score: Array, count: int) -> Array:
    best = np.argpartition(-score, min(count, len(score)) - 1)[:count]
    return best[np.argsort(-score[best], kind="stable")]


def _comparable(runs: Sequence[Trials]) -> tuple[list[Trials], list[str]]:
    """The classes that recur in another run, and the runs that have two or more of them."""
    if len(runs) < 2:
        raise Unworkable("There is only one run, so none can be left out.", "Give two or more.")
    if len({name for run in runs for name in run.conditions}) < 2:
        raise Unworkable("There is only one class of trials.", "Label two or more in the events.")
    while True:
        seen = Counter(name for run in runs for name in set(run.conditions))
        classes = {name for name, count in seen.items() if count > 1}
        kept = [run for run in runs if len(classes & set(run.conditions)) > 1]
        if not kept:
            raise Unworkable(
                "No two classes occur within one run and again in another.",
                "Classes must recur over runs, and be mixed within them.",
            )
        if len(kept) == len(runs):
            return kept, sorted(classes)
        runs = kept


def _balanced_accuracy(confusion: Array) -> float:
    totals = confusion.sum(axis=1)
    return float(np.mean(np.diag(confusion)[totals > 0] / totals[totals > 0]))


def _interval(by_run: Array) -> tuple[float, float]:
    """The interval over runs, from their confusion matrices, and never narrower than Wilson's.

    Runs that agree by chance, or are all perfect, would otherwise give an interval of no width.
    """
    low, high = interval_over_runs(
        lambda runs: _balanced_accuracy(by_run[runs].sum(axis=0)), len(by_run)
    )
    trials = int(by_run.sum())
    correct = round(_balanced_accuracy(by_run.sum(axis=0)) * trials)
    wilson = binomtest(correct, trials).proportion_ci(method="wilson")
    return max(min(low, float(wilson.low)), 0.0), min(max(high, float(wilson.high)), 1.0)


def _predict_fold(patterns: Array, held_out: Array, labellings: Array, c: float) -> Array:
    training = patterns[~held_out]
    spread = training.std(axis=0)
    scaled = (patterns - training.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    kernel = scaled @ scaled[~held_out].T
    return svm.predict(kernel[~held_out], kernel[held_out], labellings[:, ~held_out], c)


def decode(
    runs: Sequence[Trials], region: Array, settings: Decoding, rng: np.random.Generator
) -> Decoded:
    """Classify each run's trials after training on the others, within ``region`` (units,) bool."""
    runs, classes = _comparable(runs)
    measured = np.all([np.isfinite(run.variation) for run in runs], axis=0)
    units = np.flatnonzero(region & measured)
    if not units.size:
        raise Unworkable(
            "The region has no voxel that was measured in every run.",
            "Check that it lies within the slab.",
        )
    rows = [np.flatnonzero([name in classes for name in run.conditions]) for run in runs]
    labels = np.array([classes.index(n) for run in runs for n in run.conditions if n in classes])
    run_of = np.repeat(np.arange(len(runs)), [len(own) for own in rows])
    shuffled = shuffle_within_runs(labels, run_of, settings.permutations, rng)
    labellings = np.vstack([labels, shuffled])
    response = np.array([run.response[units] for run in runs])
    variation = np.array([run.variation[units] for run in runs])

    predicted, both = np.empty_like(labellings), settings.selection == "both"
    for fold in range(len(runs)):
        others = np.arange(len(runs)) != fold
        chosen = units[choose_units(response[others], variation[others], settings.voxels, both)]
        parts = [run.patterns[np.ix_(own, chosen)] for run, own in zip(runs, rows, strict=True)]
        patterns, held_out = np.vstack(parts, dtype=float), run_of == fold
        predicted[:, held_out] = _predict_fold(patterns, held_out, labellings, settings.c)

    worth = 1 / (len(classes) * np.bincount(labels))
    null = np.sum((predicted[1:] == shuffled) * worth[shuffled], axis=1)
    by_run = np.zeros((len(runs), len(classes), len(classes)), int)
    np.add.at(by_run, (run_of, labels, predicted[0]), 1)
    accuracy = _balanced_accuracy(by_run.sum(axis=0))
    return Decoded(
        classes=tuple(classes),
        accuracy=accuracy,
        interval=_interval(by_run),
        null=null,
        p=permutation_p(accuracy, null),
        confusion=by_run.sum(axis=0),
        runs=len(runs),
        voxels=min(settings.voxels, len(units)),
    )
