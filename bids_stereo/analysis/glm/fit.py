"""The fit of one run, kept in a form from which any contrast over any runs follows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.glm.design import RANK_TOLERANCE, Design
from bids_stereo.analysis.glm.kernels import centre, gather_white, scatter
from bids_stereo.analysis.glm.noise import (
    RHOS,
    WHITE,
    RhoEstimator,
    covariance_of,
    of_white,
    remaining_squares,
    sum_of_squares,
    whiten,
    without,
)
from bids_stereo.analysis.glm.trials import TrialModel, Trials, find_delay
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_SURVEY_VALUES = 1 << 16  # 256 kB of series at a time stay in the core's own cache
_FIT_VALUES = 1 << 21  # 8 MB stay in the shared one, and give each bin enough units for a product
_LEAST_DOF = 5
_UNITS_FOR_DELAY = 20_000


@dataclass(frozen=True, eq=False)
class RunFit:
    """A run's estimates. Units that were not fitted are NaN.

    Where the design leaves a combination of conditions open, such as their common level in a run
    with no rest, ``effects`` sets it to 0 and ``precision`` gives it no weight.
    """

    conditions: tuple[str, ...]
    effects: Array  # (conditions, units) float32
    noise_variance: Array  # (units,) of the whitened residuals
    rho_bin: Array  # (units,) indices into RHOS
    covariance: Array  # (bins, conditions, conditions) of the effects, for a noise variance of 1
    precision: Array  # (conditions, conditions) of a typical unit: the run's weight among others
    dof: int
    rho_variance: float  # the sampling variance of a unit's AR(1) coefficient
    percent: bool  # effects are percent of each unit's mean; else they keep the data's units


def _basis(matrix: Array, rho: float) -> Array:
    return np.linalg.qr(whiten(matrix, rho))[0].astype(np.float32)


def _readout(matrix: Array, estimable: Array, rho: float) -> Array:
    """Generalised least squares: the matrix (conditions, time) from a series to its effects."""
    basis, triangle = np.linalg.qr(whiten(matrix, rho))
    count = estimable.shape[1]
    weights = estimable @ np.linalg.solve(triangle[-count:, -count:], basis[:, -count:].T)
    return weights @ whiten(np.eye(len(matrix)), rho)


def _estimable(design: Design) -> Array:
    """Orthonormal combinations of conditions (conditions, rank) that the run determines."""
    remaining = without(np.linalg.qr(design.nuisance)[0], design.task)
    _, sizes, combinations = np.linalg.svd(remaining, full_matrices=False)
    estimable = combinations[sizes > RANK_TOLERANCE * np.linalg.norm(design.task, 2)].T
    volumes, nuisance = design.nuisance.shape
    if volumes - nuisance - estimable.shape[1] < _LEAST_DOF:
        raise Unworkable(
            f"The design cannot be estimated: {len(design.conditions)} conditions and {nuisance} "
            f"drifts and confounds leave under {_LEAST_DOF} of {volumes} volumes for the noise.",
            "Use fewer conditions or glm.confounds, raise glm.high_pass_s, or exclude the run.",
        )
    if not estimable.size:
        raise Unworkable(
            "The design cannot be estimated: the events cannot be told from the run's mean, "
            "drifts and confounds.",
            "Check the onsets and durations, or raise glm.high_pass_s in the recipe.",
        )
    return estimable


def _survey(series: Array, estimator: RhoEstimator | None) -> tuple[Array, Array, Array]:
    """Each unit's mean, standard deviation (0 if it has gaps or is constant) and bin."""
    mean, spread = np.zeros((2, series.shape[1]), np.float32)
    bins = np.full(series.shape[1], WHITE, np.uint8)
    size = max(_SURVEY_VALUES // len(series), 64)
    for start in range(0, len(mean), size):
        span = slice(start, min(start + size, len(mean)))
        block, mean[span], squares = centre(series, span.start, span.stop)
        spread[span] = np.sqrt(squares / len(block))
        if estimator:
            bins[span] = estimator.bins(block)
    return mean, spread, bins


def scaling(mean: Array, spread: Array) -> tuple[Array, bool]:
    """Each unit's factor (NaN to leave it out), and whether that makes it percent."""
    varies = spread > 0
    has_baseline = varies & (mean > spread)
    if has_baseline.sum() > varies.sum() / 2:
        return 100 / np.where(has_baseline, mean, np.nan), True
    return np.where(varies, np.float32(1), np.float32(np.nan)), False


class _BinModel:
    """The matrices for the units that share one AR(1) coefficient."""

    def __init__(
        self, design: Design, matrix: Array, readout: Array, responses: Array, rho: float
    ) -> None:
        basis = np.linalg.qr(whiten(matrix, rho))[0]
        self._trials = TrialModel(design, responses, rho, basis[:, : design.nuisance.shape[1]])
        self._basis = basis.astype(np.float32)
        self._readout = np.vstack([basis.T, of_white(readout, rho)]).astype(np.float32)

    def apply(self, white: Array, squares: Array, out: Array) -> None:
        """Fill ``out`` with rows of variance, response, variation, effects and patterns."""
        rank = self._basis.shape[1]
        read = self._readout @ white
        remaining = remaining_squares(self._basis, white, squares, sum_of_squares(read[:rank]))
        end = 3 + len(read) - rank
        out[0], out[3:end] = remaining / (len(white) - rank), read[rank:]
        out[end:], out[1], out[2] = self._trials.apply(white, squares)


def _estimate(
    series: Array,
    mean: Array,
    factor: Array,
    bins: Array,
    models: Mapping[int, _BinModel],
    design: Design,
) -> list[Array]:
    """Variance, response, variation, effects and patterns, each (rows, units); NaN if left out."""
    sizes = [1, 1, 1, len(design.conditions), len(design.trial_conditions)]
    results = [np.full((rows, len(mean)), np.nan, np.float32) for rows in sizes]
    fitted, size = np.flatnonzero(np.isfinite(factor)), max(_FIT_VALUES // len(series), 64)
    white, out = (np.empty((rows, size), np.float32) for rows in (len(series), sum(sizes)))
    for start in range(0, len(fitted), size):
        units = fitted[start : start + size]
        units = units[np.argsort(bins[units], kind="stable")]
        own, unsigned = bins[units], units.astype(np.uintp)  # spares the check for negative indices
        rho = RHOS.astype(np.float32)[own]
        squares = gather_white(series, unsigned, mean[units], factor[units], rho, white)
        edges = np.searchsorted(own, np.arange(len(RHOS) + 1, dtype=own.dtype))
        for index in np.flatnonzero(np.diff(edges)).tolist():
            span = slice(edges[index], edges[index + 1])
            models[index].apply(white[:, span], squares[span], out[:, span])
        for values, result in zip(np.split(out, np.cumsum(sizes)[:-1]), results, strict=True):
            scatter(values, unsigned, result)
    return results


def _sample(series: Array, mean: Array, spread: Array, units: Array) -> Array:
    """Some of ``units``, drawn by the later digits of one z-score and so not by their order."""
    if len(units) <= _UNITS_FOR_DELAY:
        return units
    lots = 100 * (series[len(series) // 2][units] - mean[units]) / spread[units]
    lots -= np.floor(lots)
    return np.sort(units[np.argpartition(lots, _UNITS_FOR_DELAY)[:_UNITS_FOR_DELAY]])


def fit_series(
    series: Array, design: Design, noise: str = "ar1", delay_limit_s: float = 0.0
) -> tuple[RunFit, Trials]:
    """Fit a run's series (all its volumes, units) by condition and by trial.

    ``noise`` is "ar1" or "ols". Effects are in percent if most units have a baseline, which is a
    mean above their standard deviation; the few without one are then left out. Trials, but not
    conditions, may be moved by up to ``delay_limit_s`` to meet the response (``find_delay``).
    """
    series = np.ascontiguousarray(series[design.first_volume :], np.float32)
    estimable = _estimable(design)
    matrix = np.hstack([design.nuisance, design.task @ estimable])
    dof = len(matrix) - matrix.shape[1]
    estimator = RhoEstimator.for_design(_basis(matrix, 0.0)) if noise == "ar1" else None
    mean, spread, bins = _survey(series, estimator)
    factor, percent = scaling(mean, spread)
    if not (fitted := np.isfinite(factor)).any():
        raise Unworkable(
            "Every voxel's series is constant or has gaps.", "Check the series and the mask."
        )
    usual_bin = int(np.median(bins[fitted]))
    some = _sample(series, mean, spread, np.flatnonzero(fitted))
    sample = np.take(series, some, axis=1) - mean[some]
    delay_s = find_delay(sample, design, RHOS[usual_bin], delay_limit_s)
    responses = design.responses(delay_s)
    # All units share one readout, for the residuals' median autocorrelation. A unit's own
    # coefficient is noisy, and one near 1 would rest its effects on the exact shape of the HRF.
    # That coefficient sets the unit's variance, which is right for any readout.
    readout = _readout(matrix, estimable, estimator.expected[usual_bin] if estimator else 0.0)

    models = {
        index: _BinModel(design, matrix, readout, responses, RHOS[index])
        for index in np.flatnonzero(np.bincount(bins[fitted])).tolist()
    }
    (variance,), (response,), (variation,), effects, patterns = _estimate(
        series, mean, factor, bins, models, design
    )

    covariance = np.array([covariance_of(readout, rho) for rho in RHOS])
    usual = estimable @ np.linalg.solve(
        estimable.T @ covariance[usual_bin] @ estimable, estimable.T
    )
    fit = RunFit(
        conditions=design.conditions,
        effects=effects,
        noise_variance=variance,
        rho_bin=bins,
        covariance=covariance,
        precision=usual / max(float(np.median(variance[fitted])), 1e-30),
        dof=dof,
        rho_variance=estimator.variance if estimator else 0.0,
        percent=percent,
    )
    separable = TrialModel(design, responses, 0.0, np.linalg.qr(design.nuisance)[0]).separable
    return fit, Trials(design.trial_conditions, patterns, response, variation, separable, delay_s)
