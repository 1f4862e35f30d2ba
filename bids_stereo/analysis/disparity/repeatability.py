"""Whether two sessions show the same map of preferred disparity."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special

from bids_stereo.analysis.disparity.alignment import (
    Alignment,
    align,
    align_as_paper,
    chance_variance,
    pair_voxels,
)
from bids_stereo.analysis.disparity.responses import Responses, without_bias
from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Repeatability
from bids_stereo.core.space import Array

CRITERIA = (0.5, 0.6, 0.7, 0.8)
LEAST_PAIRS = 10
LEAST_OVERLAP = 0.1
BOOTSTRAPS = 10_000
_STABILITY_DRAWS = 8
_BATCH_VALUES = 500_000


@dataclass(frozen=True, eq=False)
class Statistic:
    value: float
    interval: tuple[float, float]
    null: Array
    p: float


@dataclass(frozen=True)
class Stability:
    """The paired voxels that keep one preference in ``criterion`` of the fits of each session."""

    criterion: float
    share: float
    null_share: float  # with levels relabelled within runs
    voxels: int
    r: float  # among them; NaN if they are too few


@dataclass(frozen=True, eq=False)
class Compared:
    r: Statistic
    r_aligned: Statistic
    mutual_information: Statistic  # in bits
    alignment: Alignment  # learnt on all runs, and never scored in the default variant
    halves_apart_mm: float  # between the shifts from two halves of the runs; NaN without both
    stability: tuple[Stability, ...]
    counts: Array  # (first's levels, second's levels): the voxels behind r, by preference
    overlap: float  # the share of the larger region that both sessions measured


def _table(first: Array, second: Array, shape: tuple[int, int]) -> Array:
    """Counts (..., *shape) of pairs of winners (..., voxels)."""
    cells = np.atleast_2d(first.astype(np.int32) * shape[1] + second)
    counts = [np.bincount(row, minlength=shape[0] * shape[1]) for row in cells]
    return np.reshape(counts, (*first.shape[:-1], *shape))


def _shares(counts: Array) -> Array:
    return counts / np.maximum(counts.sum(axis=(-2, -1), keepdims=True), 1)


def correlation(counts: Array, first_arcmin: Array, second_arcmin: Array) -> Array:
    """Pearson's r of tables (..., first's levels, second's levels); 0 if a map is uniform."""
    joint = _shares(counts)
    rows, columns = joint.sum(axis=-1), joint.sum(axis=-2)
    x = first_arcmin - (rows @ first_arcmin)[..., None]
    y = second_arcmin - (columns @ second_arcmin)[..., None]
    spread = np.sqrt(np.sum(rows * x**2, axis=-1) * np.sum(columns * y**2, axis=-1))
    return np.einsum("...i,...ij,...j->...", x, joint, y) / np.maximum(spread, 1e-9)


def information_bits(counts: Array) -> Array:
    """The mutual information (Shannon 1948) of tables (..., rows, columns)."""
    joint = _shares(counts)
    apart = joint.sum(axis=-1, keepdims=True) * joint.sum(axis=-2, keepdims=True)
    return special.rel_entr(joint, apart).sum(axis=(-2, -1)) / np.log(2)


def _winners(by_run: Array) -> Array:
    return by_run.mean(axis=0).argmax(axis=0)


def _counts(first: Array, second: Array) -> Array:
    """The table of preferences of paired responses (runs, levels, voxels)."""
    return _table(_winners(first), _winners(second), (first.shape[1], second.shape[1]))


def _orders(by_run: Array, count: int, rng: np.random.Generator) -> Array:
    runs, levels, _ = by_run.shape
    return rng.permuted(np.tile(np.arange(levels), (count, runs, 1)), axis=2)


def _relabelled(by_run: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Winners (count, voxels) with levels relabelled within runs, and the size (count,) of the
    tuning that each relabelling leaves, as a share of the measured size."""
    runs, levels, voxels = by_run.shape
    flat = by_run.reshape(-1, voxels)
    picks = np.eye(levels, dtype=np.float32)[_orders(by_run, count, rng)]
    picks = picks.transpose(2, 0, 1, 3).reshape(levels, count, runs * levels)
    winners = np.zeros((count, voxels), np.int16)
    batch = max(_BATCH_VALUES // (levels * voxels), 1)
    for start in range(0, count, batch):
        sums, own = picks[:, start : start + batch] @ flat, winners[start : start + batch]
        best = sums[0]
        for level in range(1, levels):
            np.maximum(own, (sums[level] > best) * np.int16(level), out=own)
            np.maximum(best, sums[level], out=best)
    exact = flat.astype(float)
    energy = np.sum(picks @ (exact @ exact.T) * picks, axis=(0, 2))
    measured = np.sum(exact.reshape(by_run.shape).sum(axis=0) ** 2)
    return winners, np.sqrt(np.maximum(energy, 0) / max(measured, 1e-30))


def _indicators(winners: Array) -> Array:
    """A map as channels (levels that occur, voxels) whose correlations add up to chi-square."""
    member = winners == np.unique(winners)[:, None]
    share = member.mean(axis=1, keepdims=True)
    return (member - share) / np.sqrt(share)


def _nulls(
    first: Responses, second: Responses, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of r and of mutual information for paired voxels that share no map.

    A strong map shows through a relabelling of few runs, and neither statistic falls with a map's
    strength, so each draw is weighted by the tuning that it leaves. Two real but unrelated maps
    agree by chance more than such draws do, so the draws are widened to that, if it is more.
    """
    (own, own_size), (other, other_size) = (
        _relabelled(session.by_run, count, rng) for session in (first, second)
    )
    tables = _table(own, other, (len(first.levels_arcmin), len(second.levels_arcmin)))
    r = correlation(tables, first.levels_arcmin, second.levels_arcmin) * own_size * other_size
    bits = information_bits(tables) * own_size * other_size
    place = first.ijk, first.grid.voxel_mm
    x, y = (session.preference_arcmin()[None] for session in (first, second))
    r_variance = chance_variance(*place, x - x.mean(), y - y.mean())
    a, b = (_indicators(_winners(session.by_run)) for session in (first, second))
    chance_bits = chance_variance(*place, a, b) * (len(a) - 1) * (len(b) - 1) / (2 * np.log(2))
    return (
        r * max(1, np.sqrt(r_variance / max(np.mean(r**2), 1e-30))),
        bits * max(1, chance_bits / max(bits.mean(), 1e-30)),
    )


def _margins(first: Responses, second: Responses) -> Array:
    """Half widths of the 95% intervals of r and mutual information, by each session's jackknife."""
    a, b, levels = first.by_run, second.by_run, (first.levels_arcmin, second.levels_arcmin)

    def margin(part: int) -> float:
        def score(own: Array, other: Array) -> float:
            counts = _counts(own, other)
            return float(information_bits(counts) if part else correlation(counts, *levels))

        own = interval_over_runs(lambda runs: score(a[runs], b), len(a))
        other = interval_over_runs(lambda runs: score(a, b[runs]), len(b))
        return float(np.hypot(np.ptp(own), np.ptp(other)) / 2)

    return np.array([margin(0), margin(1)])


def _held_out_gain(first: Responses, second: Responses) -> tuple[float, float]:
    """What alignment adds to r in runs that it was not learnt on, and how far apart, in mm, the
    odd and the even runs put the shift."""

    def score(own: Responses, other: Responses, first_to_second: Array | None) -> float:
        here, there = pair_voxels(own, other, first_to_second)
        counts = _counts(own.by_run[..., here], other.by_run[..., there])
        return float(correlation(counts, own.levels_arcmin, other.levels_arcmin))

    halves = [[replace(s, by_run=s.by_run[start::2]) for s in (first, second)] for start in (0, 1)]
    gain, shifts_mm = 0.0, []
    for learning, (own, other) in zip(halves, halves[::-1], strict=True):
        learnt = align(*learning)
        if learnt.found:
            gain += (score(own, other, learnt.first_to_second) - score(own, other, None)) / 2
            shifts_mm.append(learnt.shift_mm)
    return gain, float(np.linalg.norm(np.subtract(*shifts_mm))) if len(shifts_mm) == 2 else np.nan


def _agreement(by_run: Array, paper: bool) -> Array:
    """The share (voxels,) of a session's fits that give a voxel's commonest preference.

    The fits are the single runs. The paper's leave two runs out (one, if there are only two).
    """
    runs, levels, _ = by_run.shape
    fits = by_run
    if paper and runs > 2:
        total = by_run.sum(axis=0)
        fits = np.array([total - by_run[a] - by_run[b] for a, b in combinations(range(runs), 2)])
    winners = fits.argmax(axis=1)
    return np.max([(winners == level).sum(axis=0) for level in range(levels)], axis=0) / len(fits)


def _stability(
    first: Responses, second: Responses, paper: bool, rng: np.random.Generator
) -> tuple[Stability, ...]:
    """For paired voxels, at each criterion."""

    def relabelled(by_run: Array) -> Array:
        runs, orders = np.arange(len(by_run))[:, None], _orders(by_run, _STABILITY_DRAWS, rng)
        return np.array([_agreement(by_run[runs, order], paper) for order in orders])

    a, b = first.by_run, second.by_run
    both = np.minimum(_agreement(a, paper), _agreement(b, paper))
    null = np.minimum(relabelled(a), relabelled(b))
    found = []
    for criterion in CRITERIA:
        stable = both >= criterion
        counts, voxels = _counts(a[..., stable], b[..., stable]), int(stable.sum())
        r = float(correlation(counts, first.levels_arcmin, second.levels_arcmin))
        shares = float(stable.mean()), float(np.mean(null >= criterion))
        found.append(Stability(criterion, *shares, voxels, r if voxels >= LEAST_PAIRS else np.nan))
    return tuple(found)


def _paired(first: Responses, second: Responses) -> tuple[Responses, Responses]:
    here, there = pair_voxels(first, second)
    return first.of_voxels(here), second.of_voxels(there)


def _by_default(
    first: Responses, second: Responses, overlap: float, count: int, rng: np.random.Generator
) -> Compared:
    first, second = (replace(own, by_run=without_bias(own.by_run)) for own in (first, second))
    own, other = _paired(first, second)
    counts = _counts(own.by_run, other.by_run)
    r = float(correlation(counts, first.levels_arcmin, second.levels_arcmin))
    bits = float(information_bits(counts))
    r_null, bits_null = _nulls(own, other, count, rng)
    r_margin, bits_margin = _margins(own, other).tolist()
    gain, apart_mm = _held_out_gain(first, second)

    def two_sided(value: float) -> Statistic:
        interval = max(value - r_margin, -1.0), min(value + r_margin, 1.0)
        return Statistic(value, interval, r_null, permutation_p(abs(value), np.abs(r_null)))

    interval = max(bits - bits_margin, 0.0), bits + bits_margin
    return Compared(
        two_sided(r),
        # Noise is left unaligned, so its aligned r is its r, and one null serves both.
        two_sided(float(np.clip(r + gain, -1, 1))),
        Statistic(bits, interval, bits_null, permutation_p(bits, bits_null)),
        align(first, second),
        apart_mm,
        _stability(own, other, False, rng),
        counts,
        overlap,
    )


def _resampled(counts: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Tables with as many voxels as ``counts``, drawn with replacement by ``shares``."""
    return rng.multinomial(counts.sum(), shares.ravel(), BOOTSTRAPS).reshape(-1, *counts.shape)


def _central(draws: Array) -> tuple[float, float]:
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)


def _as_paper(
    first: Responses, second: Responses, overlap: float, count: int, rng: np.random.Generator
) -> Compared:
    """Stable voxels (all, if too few are), with bootstraps and shuffles over voxels."""
    stability = _stability(*_paired(first, second), True, rng)
    if stability[0].voxels >= LEAST_PAIRS:
        first, second = (
            s.of_voxels(_agreement(s.by_run, True) >= CRITERIA[0]) for s in (first, second)
        )

    def bootstrapped(counts: Array) -> Statistic:
        tables = _resampled(counts, _shares(counts), rng)
        draws = correlation(tables, first.levels_arcmin, second.levels_arcmin)
        p = min(1.0, 2 * min(permutation_p(0, draws), permutation_p(0, -draws)))
        return Statistic(float(np.median(draws)), _central(draws), draws - draws.mean(), p)

    own, other = _paired(first, second)
    counts = _counts(own.by_run, other.by_run)
    alignment, partners = align_as_paper(first, second)
    shuffled = rng.permuted(np.tile(_winners(own.by_run), (count, 1)), axis=1)
    null = information_bits(_table(shuffled, _winners(other.by_run), counts.shape))
    bits = float(information_bits(counts))
    interval = _central(information_bits(_resampled(counts, _shares(counts), rng)))
    return Compared(
        bootstrapped(counts),
        bootstrapped(_counts(first.by_run, second.by_run[..., partners])),
        Statistic(bits, interval, null, permutation_p(bits, null)),
        alignment,
        np.nan,
        stability,
        counts,
        overlap,
    )


def _checked_overlap(first: Responses, second: Responses) -> float:
    if min(*first.by_run.shape[:2], *second.by_run.shape[:2]) < 2:
        raise Unworkable(
            "A session has fewer than two runs or two levels of disparity.",
            "Give each session two or more runs with the same two or more levels.",
        )
    if min(len(first.ijk), len(second.ijk)) < LEAST_PAIRS:
        raise Unworkable(
            f"A session has fewer than {LEAST_PAIRS} measured voxels in the region.",
            "Check that the region lies in both slabs.",
        )
    ends = [(own.levels_arcmin[0], own.levels_arcmin[-1]) for own in (first, second)]
    if max(low for low, _ in ends) >= min(high for _, high in ends):
        raise Unworkable(
            "The sessions' ranges of disparity do not overlap, so one map would not look alike.",
            "Compare sessions that share part of their range.",
        )
    here, there = pair_voxels(first, second)
    shared = len(np.unique(there))
    shares = len(here) / len(first.ijk), shared / len(second.ijk)
    if shared < LEAST_PAIRS or max(shares) < LEAST_OVERLAP:
        raise Unworkable(
            f"The sessions hardly overlap: they share under {LEAST_OVERLAP:.0%} of the region, "
            f"or fewer than {LEAST_PAIRS} voxels.",
            "Check the slabs' placement and their registration.",
        )
    # By volume, so that a session with finer voxels does not count as less covered.
    first_mm3, second_mm3 = (own.grid.voxel_mm.prod() for own in (first, second))
    return min(shares[0], len(here) * first_mm3 / (len(second.ijk) * second_mm3))


def compare(
    first: Responses,
    second: Responses,
    settings: Repeatability,
    permutations: int,
    rng: np.random.Generator,
) -> Compared:
    """Compare the preferences of two sessions, whose grids lie in one world.

    Each voxel of the first is paired with the voxel of the second that holds its centre. Levels
    and numbers of runs may differ. The p of r and r_aligned is two-sided.
    """
    first, second = first.upright(), second.upright()
    overlap = _checked_overlap(first, second)
    procedure = _as_paper if settings.variant == "paper" else _by_default
    return procedure(first, second, overlap, permutations, rng)
