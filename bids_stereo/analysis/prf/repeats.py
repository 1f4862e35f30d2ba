"""Stretches of runs that show the same sequence, and the noise ceiling that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_stereo.analysis.prf.design import frame_responses, screens_of, span
from bids_stereo.analysis.prf.types import Hrf, PrfRun
from bids_stereo.core.space import Array

_ALIKE = 0.05  # the most that repeats' responses differ, in their standard deviations
_FEWEST_ROWS = 10
_RELIABLE_Z = 3.09  # one-sided p of 0.001


@dataclass(frozen=True, eq=False)
class Stretch:
    run: int
    rows: Array


Repeats = list[Stretch]  # two or more stretches of one length, with the same response


def _signatures(runs: Sequence[PrfRun], hrf: Hrf | None) -> dict[int, tuple[int, Array]]:
    """Each run's screen, and the responses (time, 8) of fixed random weightings of its pixels."""
    signatures = {}
    for number, screen in enumerate(screens_of(runs)):
        pixels = screen.frames.values.reshape(-1, len(screen.overlap))
        drives = pixels.T @ np.random.default_rng(0).standard_normal((len(pixels), 8), np.float32)
        for at, shown in screen.shown.items():
            signatures[at] = number, frame_responses(runs[at], hrf, shown, len(drives)) @ drives
    return signatures


def _spread(signature: Array) -> float:
    return float(np.sqrt(signature.var(axis=0).sum()))


def _within(run: int, signature: Array) -> Repeats:
    """The cycles that cover most of a run, if they cover 40% of it and are not its blanks."""
    spread = _spread(signature)
    best: Repeats = []
    covered = 0.4 * len(signature)
    for lag in range(2, len(signature) - _FEWEST_ROWS + 1):
        alike = np.linalg.norm(signature[lag:] - signature[:-lag], axis=1) < _ALIKE * spread
        edges = np.flatnonzero(np.diff(alike, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges:
            length, count = min(stop - start, lag), max((stop - start) // lag + 1, 2)
            rows = np.arange(start, start + length)
            longer = length >= _FEWEST_ROWS and length * count > covered
            if longer and _spread(signature[rows]) > 0.5 * spread:
                covered = length * count
                best = [Stretch(run, rows + cycle * lag) for cycle in range(count)]
    return best


def _between(runs: Sequence[PrfRun], signatures: dict[int, tuple[int, Array]]) -> list[Repeats]:
    """Runs by sequence, on the times that they share. A run like no other stands alone."""
    ticks = [np.round(np.asarray(run.times_s, float) * 100) for run in runs]
    groups: list[Repeats] = []
    for at in range(len(runs)):
        screen, signature = signatures[at]
        for group in groups:
            first = group[0]
            other_screen, other = signatures[first.run]
            _, kept, rows = np.intersect1d(
                ticks[first.run][first.rows], ticks[at], return_indices=True
            )
            if screen != other_screen or len(rows) < 0.6 * max(len(signature), len(other)):
                continue
            apart = np.linalg.norm(other[first.rows[kept]] - signature[rows], axis=1)
            if apart.max() < _ALIKE * _spread(signature):
                group[:] = [*(Stretch(s.run, s.rows[kept]) for s in group), Stretch(at, rows)]
                break
        else:
            groups.append([Stretch(at, np.arange(len(signature)))])
    return groups


def _part(run: PrfRun, rows: slice) -> PrfRun:
    return replace(
        run, series=run.series[rows], times_s=run.times_s[rows], nuisance=run.nuisance[rows]
    )


@dataclass(frozen=True, eq=False)
class Layout:
    repeats: list[Repeats]
    halves: tuple[list[PrfRun], ...]  # two or none
    notes: tuple[str, ...]


def layout_of(runs: Sequence[PrfRun], hrf: Hrf | None) -> Layout:
    """Find the repeats, and deal each sequence's showings to two halves in turn."""
    signatures = _signatures(runs, hrf)
    groups = _between(runs, signatures)
    found = (g if len(g) > 1 else _within(g[0].run, signatures[g[0].run][1]) for g in groups)
    repeats = [group for group in found if group]
    halves: tuple[list[PrfRun], ...] = ()
    notes = []
    if len(runs) > 1:
        dealt = [runs[stretch.run] for group in groups for stretch in group]
        halves = dealt[::2], dealt[1::2]
        if any(len(group) == 1 for group in groups):
            notes.append(
                "The two halves of the runs do not show the same sequences, which can lower the "
                "held-out R²."
            )
    elif repeats:
        cut = repeats[0][len(repeats[0]) // 2].rows[0]
        parts = _part(runs[0], slice(cut)), _part(runs[0], slice(cut, None))
        if all(len(p.times_s) - span(p.nuisance).shape[1] >= _FEWEST_ROWS for p in parts):
            halves = [parts[0]], [parts[1]]
    if not halves:
        notes.append(
            "There is no held-out R², because the only run has no repeat long enough to hold out."
        )
    if not repeats:
        notes.append(
            "There is no noise ceiling and so no CCnorm, because no sequence of apertures is "
            "repeated within a run or between runs."
        )
    return Layout(repeats, halves, tuple(notes))


def _stacked(group: Repeats, series: Sequence[Array]) -> Array:
    stack = np.stack([series[stretch.run][stretch.rows] for stretch in group])
    return stack - stack.mean(axis=1, keepdims=True)


def _products(first: Array, second: Array) -> Array:
    return np.einsum("ntu,ntu->u", first, second)


def ccnorm(repeats: Sequence[Repeats], data: Sequence[Array], model: Sequence[Array]) -> Array:
    """Schoppe et al. (2016), from each run's series (time, units), with sequences end to end.

    It is NaN where the signal power is within chance of zero. That power is the mean covariance
    of pairs of repeats, whose variance in AR(1) noise is given by Bartlett (1935).
    """
    signal, chance, shared, predicted = np.zeros((4, data[0].shape[1]))
    for group in repeats:
        stack = _stacked(group, data)
        count, length = stack.shape[:2]
        mean = stack.mean(axis=0, keepdims=True)
        prediction = _stacked(group, model).mean(axis=0, keepdims=True)
        total = _products(stack, stack) / count
        signal += (count * _products(mean, mean) - total) / (count - 1)
        shared += _products(mean, prediction)
        predicted += _products(prediction, prediction)
        noise = stack - mean
        lagged = _products(noise[:, 1:], noise[:, :-1]) / (_products(noise, noise) + 1e-300)
        inflation = (1 + lagged**2) / (1 - lagged**2)
        chance += total**2 * inflation / (length - 1) * 2 / (count * (count - 1))
    reliable = (signal > _RELIABLE_Z * np.sqrt(chance)) & (predicted > 0)
    return shared / np.sqrt(np.where(reliable, signal * predicted, np.nan))
