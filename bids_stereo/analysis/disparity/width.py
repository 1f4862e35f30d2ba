"""Tuning width (the SD of a Gaussian, in arcmin) against the size of the preferred disparity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from bids_stereo.analysis.disparity import mixture
from bids_stereo.analysis.disparity.curves import SD
from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.analysis.disparity.tuning import (
    Groups,
    check_size,
    fit_groups,
    group_voxels,
    merge_by_levels,
)
from bids_stereo.analysis.stats.permutation import permutation_p, relabel_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Tuning
from bids_stereo.core.space import Array

ALPHA = 0.05
_MOST_VOXELS = 4000
_MOST_PAPER_DRAWS = 20
_NOISE_PRIOR_DF = 10
# Runs share one map, so they cannot show the mixture's misfit to it. With little noise, slopes of
# a constant width scatter by about this much (benchmarks/tuning.py).
_MISFIT = 0.025
_MISFIT_GROWTH = 4.0  # per unit of slope: a steep one can be off by a further tenth of itself


@dataclass(frozen=True)
class WidthSlope:
    """SD = intercept + value x |preference|. Without reliable tuning these are NaN, and p is 1."""

    value: float
    intercept_arcmin: float
    interval: tuple[float, float]
    null: float  # the slope that is tested against
    p: float  # two-sided
    tuning_p: float  # of the voxels' tuning repeating across runs
    error: float = np.nan  # the slope's standard error over runs
    freedom: float = np.nan  # that error's degrees of freedom
    weight: float = 0.0  # in a pool of sessions

    @property
    def reliable(self) -> bool:
        return bool(np.isfinite(self.value))


def _no_slope(tuning_p: float) -> WidthSlope:
    return WidthSlope(np.nan, np.nan, (np.nan, np.nan), 0.0, 1.0, tuning_p)


def _tested(
    value: float,
    intercept: float,
    error: float,
    freedom: float,
    tuning_p: float = np.nan,
    weight: float = 0.0,
    misfit: float = 0.0,
) -> WidthSlope:
    """``misfit`` is a further standard error, which is taken as known."""
    error = max(error, 1e-12)
    whole = np.hypot(error, misfit)
    wider = np.hypot(whole, misfit * _MISFIT_GROWTH * value)  # the test assumes a slope of 0
    half = special.stdtrit(freedom * (wider / error) ** 4, 0.975) * wider
    p = 2 * special.stdtr(freedom * (whole / error) ** 4, -abs(value) / whole)
    interval = (float(value - half), float(value + half))
    return WidthSlope(
        value,
        intercept,
        interval,
        0.0,
        float(np.fmax(p, tuning_p)),
        tuning_p,
        error,
        freedom,
        weight,
    )


def tuning_p(responses: Responses, permutations: int, rng: np.random.Generator) -> float:
    """Whether voxels differ in their tuning in the same way in different runs.

    A profile that all voxels share, as it is or scaled by their mean response, is removed first.
    """
    by_run = responses.by_run.astype(np.float64)
    runs, levels, _ = by_run.shape
    common = by_run.mean(axis=(0, 1))
    flat = (by_run - by_run.mean(axis=1, keepdims=True)).reshape(runs * levels, -1)
    # Veins would otherwise outweigh the rest. No relabelling changes this scale.
    size = flat.std(axis=0)
    scale = 1 / np.maximum(np.hypot(size, np.median(size)), 1e-12)
    flat *= scale
    shared = np.column_stack([scale, scale * common])
    flat -= (flat @ np.linalg.pinv(shared).T) @ shared.T
    products = flat @ flat.T
    orders = np.tile(np.arange(levels), (permutations + 1, runs, 1))
    orders[1:] = rng.permuted(orders[1:], axis=2)
    rows = orders + levels * np.arange(runs)[:, None]
    one, other = np.triu_indices(runs, 1)
    agreement = products[rows[:, one], rows[:, other]].sum(axis=(1, 2))
    return permutation_p(agreement[0], agreement[1:])


def _steadied(variances: Array, freedom: int) -> Array:
    """Voxels' variances, drawn towards the typical one, since few runs measure each poorly."""
    pooled = freedom * variances + _NOISE_PRIOR_DF * np.median(variances) * freedom / (
        stats.chi2.median(freedom)
    )
    # The floor, for data of mean square 1, is what the mixture's grid of curves can resolve.
    return np.maximum(pooled / (freedom + _NOISE_PRIOR_DF), 1e-3)


def _session_slope(responses: Responses, reliability_p: float) -> WidthSlope:
    """The mixture's slope, with a jackknife over runs that takes one Newton step for each."""
    count = responses.by_run.shape[2]
    # An even sample: a choice by response would favour wide curves, whose mean is higher.
    chosen = np.linspace(0, count - 1, min(count, _MOST_VOXELS)).astype(int)
    by_run = responses.upright().by_run[:, :, chosen].astype(np.float64).transpose(0, 2, 1)
    by_run /= np.sqrt(np.mean(by_run.mean(axis=0) ** 2))
    runs, _, levels = by_run.shape
    common = by_run.mean(axis=2)
    tuned = by_run - common[..., None]
    variances = tuned.var(axis=0, ddof=1).sum(axis=1) / (levels - 1)
    tuned_noise = _steadied(variances, (runs - 1) * (levels - 1))
    common_noise = tuned_noise * np.mean(common.var(axis=0, ddof=1) / tuned_noise)
    unit_arcmin = np.ptp(responses.levels_arcmin) / 2

    def voxels(used: Array) -> mixture.Voxels:
        means = tuned[used].mean(axis=0), common[used].mean(axis=0)
        noises = tuned_noise / len(used), common_noise / len(used)
        return mixture.Voxels(responses.levels_arcmin / unit_arcmin, *means, *noises)

    every = np.arange(runs)
    # Smooth noise makes the sum over voxels vary more between runs than independent noise would.
    summed = np.einsum("rvl,v->rl", tuned, 1 / tuned_noise).var(axis=0, ddof=1).sum() / (levels - 1)
    redundancy = max(1.0, summed / np.sum(1 / tuned_noise))
    theta, covariance, least = mixture.fit_mixture(voxels(every), redundancy)
    pulls = np.array([mixture.gradient(theta, voxels(np.delete(every, run))) for run in every])
    # Fewer runs pull less hard by (runs - 1) / runs.
    left_out = pulls @ covariance[mixture.SLOPE] * runs / (runs - 1)
    error = float(np.sqrt(max((runs - 1) * left_out.var(), least)))
    intercept = float(np.exp(theta[mixture.LOG_WIDTH]) * unit_arcmin)
    return _tested(
        float(theta[mixture.SLOPE]), intercept, error, runs - 1, reliability_p, 1 / least, _MISFIT
    )


def pool_slopes(sessions: Sequence[WidthSlope]) -> WidthSlope:
    """The weighted mean of the default variant's slopes, in the sessions with reliable tuning."""
    # Bonferroni's bound, since any one session could let the pool through.
    reliability_p = min(1.0, len(sessions) * min(own.tuning_p for own in sessions))
    kept = [own for own in sessions if own.reliable]
    if not kept or reliability_p > ALPHA:
        return _no_slope(reliability_p)
    values, intercepts, errors, freedoms, weights = np.array(
        [(own.value, own.intercept_arcmin, own.error, own.freedom, own.weight) for own in kept]
    ).T
    shares = weights / weights.sum()
    variances = (shares * errors) ** 2
    freedom = variances.sum() ** 2 / np.sum(variances**2 / freedoms)  # Welch and Satterthwaite
    pooled = map(float, (shares @ values, shares @ intercepts, np.sqrt(variances.sum()), freedom))
    value, intercept, error, freedom = pooled
    return _tested(value, intercept, error, freedom, reliability_p, float(weights.sum()), _MISFIT)


def over_participants(lines: Sequence[tuple[float, float]]) -> WidthSlope:
    """The mean of participants' (intercept, slope), with Student's t; one alone has no test."""
    if not lines:
        return _no_slope(np.nan)
    intercepts, slopes = np.array(lines).T
    value, intercept, count = float(slopes.mean()), float(intercepts.mean()), len(lines)
    if count == 1:
        return WidthSlope(value, intercept, (np.nan, np.nan), 0.0, np.nan, np.nan)
    return _tested(value, intercept, float(stats.sem(slopes)), count - 1)


def paper_slope(groups: Sequence[Groups]) -> WidthSlope:
    """The paper's line through the SDs of the groups' Gabors, with the p of Pearson's r."""
    fits = [fit_groups(own, carrier=True) for own in groups]
    sizes = np.abs(np.concatenate([own.preferred_arcmin for own in fits]))
    widths = np.concatenate([own.parameters[:, SD] for own in fits])
    if len(sizes) < 3 or np.ptp(sizes) == 0:
        cause = "The voxels prefer too few different levels for a line through their widths."
        raise Unworkable(cause, "Give a larger region or more levels.")
    slope, intercept = map(float, np.polyfit(sizes, widths - widths[0], 1))
    freedom = len(sizes) - 2
    squares = np.sum((widths - widths[0] - intercept - slope * sizes) ** 2)
    error = float(np.sqrt(squares / freedom / (len(sizes) * sizes.var())))
    return _tested(slope, intercept + float(widths[0]), error, freedom)


def width_slope(
    sessions: Sequence[Responses], settings: Tuning, permutations: int, rng: np.random.Generator
) -> WidthSlope:
    """The slope of one region, over one or more sessions, whose levels and voxels may differ."""
    for responses in sessions:
        check_size(responses)
    if settings.variant == "paper":
        line = paper_slope(merge_by_levels([group_voxels(own, settings) for own in sessions]))
        draws = []
        for _ in range(min(permutations, _MOST_PAPER_DRAWS)):
            shuffled = [replace(own, by_run=relabel_runs(own.by_run, rng)) for own in sessions]
            groups = merge_by_levels([group_voxels(own, settings) for own in shuffled])
            draws.append(paper_slope(groups).value)
        return replace(line, null=float(np.mean(draws)))
    slopes = []
    for responses in sessions:
        p = tuning_p(responses, permutations, rng)
        slopes.append(_session_slope(responses, p) if p <= ALPHA else _no_slope(p))
    return pool_slopes(slopes)
