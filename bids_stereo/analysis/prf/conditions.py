"""Receptive-field sizes in one condition, and their ratio between two (Alvarez et al. 2021)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special

from bids_stereo.analysis.prf.types import PrfFit
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Conditions
from bids_stereo.core.space import Array

FEWEST_UNITS = 10
_FEWEST_IN_A_BIN = 3
_FEWEST_BLOCKS = 3
# Noise sends many sizes to the least that is allowed and a few far up. That lowers their mean (and
# their median and logarithm far more) and raises their root mean square: the truth lies between.
_LOW_POWER, _POWER, _HIGH_POWER = 1.0, 1.5, 2.0
LEAST_FITTED_R2 = 0.3  # where nothing is held out; a search through noise reaches about half of it
_FIT_ACCURACY = 0.02  # of a size, without noise
_SAME_PLACE = 0.25  # of the field's radius: fits to noise seldom land so near to the other task's
_LEAST_RECURRING = 0.5
_MOST_NOISE = 0.4  # of a half's mean squared size; beyond it, simulated bias outgrew its bound


def criterion(fit: PrfFit, settings: Conditions) -> tuple[str, Array, float]:
    """The best measure of a fit's quality that it has: its name, values and threshold."""
    if np.isfinite(fit.ccnorm).any():
        return "CCnorm", fit.ccnorm, settings.min_ccnorm
    if np.isfinite(fit.r2_heldout).any():
        return "held-out R²", fit.r2_heldout, settings.min_r2
    return "R²", fit.r2, max(settings.min_r2, LEAST_FITTED_R2)


def _in_field(fit: PrfFit, radius_deg: float) -> Array:
    return (fit.amplitude > 0) & (fit.sigma_deg > 0) & (fit.eccentricity_deg <= radius_deg)


def included(fit: PrfFit, radius_deg: float, settings: Conditions) -> Array:
    """The units (units,) bool with a good, positive fit that is centred in the stimulated field."""
    _, quality, threshold = criterion(fit, settings)
    return (quality > threshold) & _in_field(fit, radius_deg)


@dataclass(frozen=True, eq=False)
class SizeCurve:
    """Mean size in each eccentricity bin that has enough units: arrays (bins,)."""

    eccentricity_deg: Array  # the bins' centres
    sigma_deg: Array
    units: Array
    line: tuple[float, float] | None  # slope, and intercept in degrees; None under three bins


def size_curve(eccentricity_deg: Array, sigma_deg: Array, bin_deg: float) -> SizeCurve:
    """Bin the units (units,), and fit a line to the bins' mean eccentricities and sizes."""
    bins, index, units = np.unique(
        eccentricity_deg // bin_deg, return_inverse=True, return_counts=True
    )
    full = units >= _FEWEST_IN_A_BIN
    place, size = ((np.bincount(index, own) / units)[full] for own in (eccentricity_deg, sigma_deg))
    line = None
    if full.sum() >= 3:
        slope, intercept = np.polyfit(place, size, 1)
        line = (float(slope), float(intercept))
    return SizeCurve((bins[full] + 0.5) * bin_deg, size, units[full], line)


def ks_distance(first: Array, second: Array) -> float:
    """The greatest gap between two samples' cumulative distributions."""
    from scipy import stats

    return float(stats.ks_2samp(first, second, method="asymp").statistic)


def nearest_units(xyz_mm: Array, among_mm: Array, rng: np.random.Generator) -> Array:
    """Each point's nearest in ``among_mm``; -1 if that is further than those lie apart."""
    if len(among_mm) < 2:
        return np.full(len(xyz_mm), -1)
    tree = spatial.KDTree(among_mm)
    spacing_mm = np.median(tree.query(rng.choice(among_mm, 1000), k=2)[0][:, 1])
    distance_mm, index = tree.query(xyz_mm)
    return np.where(distance_mm < 0.9 * spacing_mm, index, -1)  # a cube's corner is at 0.87


def take(fit: PrfFit, index: Array) -> PrfFit:
    """The fit of the units at ``index``; NaN where that is -1."""
    maps = (fit.x_deg, fit.y_deg, fit.sigma_deg, fit.amplitude, fit.r2, fit.r2_heldout, fit.ccnorm)
    x, y, sigma, amplitude, r2, heldout, ccnorm = (np.append(own, np.nan)[index] for own in maps)
    return PrfFit(x, y, sigma, amplitude, r2, heldout, ccnorm)


@dataclass(frozen=True)
class SizeRatio:
    """A task's sizes over the reference's. The interval and p allow for ``bias``."""

    ratio: float
    interval: tuple[float, float]
    p: float
    bias: float  # the most that unequal signal is taken to shift the log ratio
    units: int


def _powered(sigma_deg: Array, power: float) -> Array:
    """Sizes (tasks, units) to a power, once capped at twice their task's upper quartile."""
    return np.minimum(sigma_deg, 2 * np.quantile(sigma_deg, 0.75, axis=1, keepdims=True)) ** power


def _log_ratio(sigma_deg: Array, power: float = _POWER) -> float:
    """Of the power means of two tasks' sizes (2, units)."""
    task, reference = _powered(sigma_deg, power).mean(axis=1)
    return float(np.log(task / reference) / power)


def typical_ratio(task: PrfFit, reference: PrfFit, units: Array) -> float:
    """The untested size ratio of ``units``, (units,) bool."""
    return float(np.exp(_log_ratio(np.array([task.sigma_deg[units], reference.sigma_deg[units]]))))


def _block_error(sigma_deg: Array, xyz_mm: Array, block_mm: float) -> tuple[float, float]:
    """The log ratio's standard error with cubes as clusters, and its degrees of freedom."""
    _, block = np.unique((xyz_mm - xyz_mm.min(axis=0)) // block_mm, axis=0, return_inverse=True)
    shares = np.bincount(block.ravel()) / len(xyz_mm)
    blocks = 1 / np.sum(shares**2)  # as many equal blocks are worth
    if blocks < _FEWEST_BLOCKS:
        cause = f"The well-fitted units fill fewer than {_FEWEST_BLOCKS} cubes of {block_mm:g} mm."
        raise Unworkable(cause, "Use a larger region.")
    task, reference = _powered(sigma_deg, _POWER)
    influence = (task / task.sum() - reference / reference.sum()) / _POWER
    variance = np.sum(np.bincount(block.ravel(), influence) ** 2 / (1 - shares))
    return float(np.sqrt(variance)), float(blocks - 1)


def _noise_share(halves_deg: Array) -> float:
    """The share of the mean square of sizes (2, units) that differs between the halves."""
    capped = _powered(halves_deg, 1)
    return float(np.sum(np.diff(capped, axis=0) ** 2) / np.sum(capped**2))


def _selected(task: PrfFit, reference: PrfFit, radius_deg: float, min_r2: float) -> Array:
    apart_deg = np.hypot(task.x_deg - reference.x_deg, task.y_deg - reference.y_deg)
    first, second = ((own.r2 > min_r2) & _in_field(own, radius_deg) for own in (task, reference))
    return first & second & (apart_deg < _SAME_PLACE * radius_deg)


def size_ratio(
    task: Sequence[PrfFit],
    reference: Sequence[PrfFit],
    xyz_mm: Array,
    radius_deg: float,
    settings: Conditions,
) -> SizeRatio:
    """Test the size ratio of the same units, at ``xyz_mm`` (units, 3), in two tasks.

    Each task is three fits: to all of its runs, and to two independent halves of them. The ratio
    is that of all runs, which is the least biased by noise. It is checked against the ratio of
    units selected in one half and measured in the other, which selection cannot bias.
    """
    sizes = np.array([[fit.sigma_deg for fit in own] for own in (task, reference)], float)
    whole, first, second = sizes.swapaxes(0, 1)
    measured = np.isfinite(sizes).all(axis=(0, 1))
    chosen = [
        _selected(task[half], reference[half], radius_deg, settings.min_r2) & measured
        for half in (1, 2)
    ]
    counts = [own.sum() for own in chosen]
    if min(counts) < FEWEST_UNITS or np.sum(chosen[0] & chosen[1]) < _LEAST_RECURRING * max(counts):
        cause = "Too few units are well fitted by both tasks in both halves of the runs."
        raise Unworkable(cause, "Acquire more runs of the weaker task.")
    units = np.concatenate([np.flatnonzero(own) for own in chosen])
    if max(_noise_share(own[1:, units]) for own in sizes) > _MOST_NOISE:
        cause = "Sizes differ so much between halves of the runs that their bias has no bound."
        raise Unworkable(cause, "Acquire more runs of the weaker task.")
    whole, folds = whole[:, units], (second[:, chosen[0]], first[:, chosen[1]])
    estimate = _log_ratio(whole)
    error, df = _block_error(whole, xyz_mm[units], settings.block_mm)
    # Blocks miss what a whole run shares, such as poor fixation; the halves' disagreement has it.
    error = max(error, abs(_log_ratio(folds[0]) - _log_ratio(folds[1])) / 2, 1e-9)
    # A true scaling moves all of these alike. A half has twice the whole's bias (Quenouille 1956).
    others = (
        _log_ratio(whole, _LOW_POWER),
        _log_ratio(whole, _HIGH_POWER),
        _log_ratio(np.hstack(folds)),
    )
    bias = max(_FIT_ACCURACY, *(abs(other - estimate) for other in others))
    reach = bias + special.stdtrit(df, 0.975) * error
    return SizeRatio(
        ratio=float(np.exp(estimate)),
        interval=(float(np.exp(estimate - reach)), float(np.exp(estimate + reach))),
        p=float(2 * special.stdtr(df, -max(abs(estimate) - bias, 0) / error)),
        bias=bias,
        units=len(np.unique(units)),
    )
