"""First-order autoregressive noise: whitening, and its coefficient from residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from bids_stereo.analysis.glm.kernels import residual_correlation
from bids_stereo.core.space import Array

RHO_STEP = 0.025
RHOS = np.arange(-24, 39) * RHO_STEP  # units that share a coefficient share their matrices
WHITE = int(np.argmin(np.abs(RHOS)))


def whiten(series: Array, rho: float) -> Array:
    """Make AR(1) noise (time, ...) white, keeping the first volume (Prais and Winsten 1954)."""
    white = series.copy()
    white[1:] -= float(rho) * series[:-1]
    white[0] *= float(np.sqrt(1 - rho**2))
    return white


def of_white(readout: Array, rho: float) -> Array:
    """The matrix that reads from a whitened series what ``readout`` (rows, time) reads from it."""
    matrix = lfilter([1.0], [1.0, -rho], readout[:, ::-1])[:, ::-1].copy()
    matrix[:, 0] /= np.sqrt(1 - rho**2)
    return matrix


def covariance_of(readout: Array, rho: float) -> Array:
    """The covariance of ``readout`` (rows, time) @ noise, if the whitened noise has variance 1."""
    matrix = of_white(readout, rho)
    return matrix @ matrix.T


def without(basis: Array, values: Array) -> Array:
    """What remains of ``values`` (time, ...) beside orthonormal columns ``basis``."""
    return values - basis @ (basis.T @ values)


def sum_of_squares(values: Array) -> Array:
    return np.einsum("tu,tu->u", values, values)


def remaining_squares(basis: Array, values: Array, squares: Array, explained: Array) -> Array:
    """The sum of squares of ``without(basis, values)``, from the total and what is explained.

    Where little is left, that difference would be mostly rounding, so the residuals are formed.
    """
    remaining = squares - explained
    if (close := remaining < 0.05 * squares).any():
        remaining[close] = sum_of_squares(without(basis, values[:, close]))
    return remaining


def _residual_moments(basis: Array, rho: float) -> tuple[float, float]:
    """The mean and variance of the residuals' lag-one correlation when the noise has ``rho``.

    It is a ratio of quadratic forms in Gaussian noise, expanded to second order.
    """
    covariance = without(basis, without(basis, toeplitz(rho ** np.arange(len(basis)))).T)
    covariance /= np.trace(covariance)
    lagged = np.zeros_like(covariance)
    lagged[1:] += covariance[:-1] / 2
    lagged[:-1] += covariance[1:] / 2
    ratio = np.trace(lagged)
    deviation = lagged - ratio * covariance
    return ratio - 2 * np.sum(deviation * covariance), 2 * np.sum(deviation * deviation.T)


@dataclass(frozen=True, eq=False)
class RhoEstimator:
    """Finds the coefficient under which a design's residuals would look as they do.

    Fitting takes the slow part of the noise out of the residuals, so their own autocorrelation is
    too low, by 0.2 or more in a short run (Worsley et al. 2002).
    """

    basis: Array  # (time, regressors), orthonormal
    expected: Array  # (bins,) the residuals' lag-one correlation under each of RHOS
    variance: float  # of an estimate of rho, for moderately correlated noise

    @classmethod
    def for_design(cls, basis: Array) -> "RhoEstimator":
        knots = np.linspace(RHOS[0], RHOS[-1], 17)
        means, variances = np.array([_residual_moments(basis, rho) for rho in knots]).T
        means = np.maximum.accumulate(means)
        slope = max(np.interp(0.3, knots, np.gradient(means, knots)), 1e-3)
        variance = min(np.interp(0.3, knots, variances) / slope**2, np.var(RHOS))
        return cls(basis.astype(np.float32), np.interp(RHOS, knots, means), float(variance))

    def bins(self, series: Array) -> Array:
        """For series (time, units), each unit's index into RHOS."""
        observed = residual_correlation(series, self.basis @ (self.basis.T @ series))
        return np.searchsorted((self.expected[1:] + self.expected[:-1]) / 2, observed)
