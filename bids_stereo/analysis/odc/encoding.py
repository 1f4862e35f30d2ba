"""The noise model and posterior of van Bergen et al. (2015), for two eyes."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bids_stereo.core.space import Array

_START_RHO, _START_SIGMA = 0.05, 0.3
_LOG_LIMIT = 8.0  # keeps rho under 1, and tau within a factor of 3000 of the residuals' SD


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The covariance rho t t' + (1 - rho) diag(t²) + sigma² W W', where t is ``tau``."""

    rho: float
    tau: Array  # (voxels,)
    sigma: float

    def covariance(self, weights: Array) -> Array:
        shared = self.rho * np.outer(self.tau, self.tau) + self.sigma**2 * weights @ weights.T
        return shared + np.diag((1 - self.rho) * self.tau**2)


def _model(parameters: Array) -> NoiseModel:
    return NoiseModel(special.expit(parameters[0]), np.exp(parameters[2:]), np.exp(parameters[1]))


def noise_cost(parameters: Array, residuals: Array, weights: Array) -> tuple[float, Array]:
    """The negative log likelihood of a volume, less its constant, and its gradient.

    ``parameters`` are logit rho, log sigma and log tau. The covariance is a diagonal plus rank 3,
    so by Woodbury's identity no matrix of voxels by voxels is needed.
    """
    model = _model(parameters)
    rho, tau = model.rho, model.tau
    own = (1 - rho) * tau**2
    factors, scales = np.column_stack([tau, weights]), np.array([rho, *[model.sigma**2] * 2])
    divided = factors / own[:, None]
    overlap = factors.T @ divided
    inner = np.eye(3) + scales[:, None] * overlap
    core = np.linalg.solve(inner, np.diag(scales))
    low = divided @ core  # the precision is diag(1 / own) - low @ divided.T
    variance = np.einsum("tv,tv->v", residuals, residuals) / len(residuals)
    sampled = residuals.T @ (residuals @ divided) / len(residuals)
    projected = divided.T @ sampled
    cost = np.sum(np.log(own) + variance / own) + np.linalg.slogdet(inner)[1]
    cost -= np.sum(core * projected)

    # With P the precision and S the sample covariance, twice the cost changes by P - P S P.
    by_own = 1 / own - variance / own**2
    by_own += np.sum(low * (2 * sampled / own[:, None] - divided - low @ projected), axis=1)
    by_factors = (divided - sampled / own[:, None] + low @ projected) @ (np.eye(3) - core @ overlap)
    by_scales = np.sum(factors * by_factors, axis=0)
    by_rho = (by_scales[0] - by_own @ tau**2) * rho * (1 - rho) / 2
    by_sigma = by_scales[1:].sum() * model.sigma**2
    by_tau = by_own * own + rho * tau * by_factors[:, 0]
    return float(cost / 2), np.concatenate([[by_rho, by_sigma], by_tau])


def fit_noise(residuals: Array, weights: Array) -> NoiseModel:
    """Maximum likelihood, for residuals (volumes, voxels) of a model with weights (voxels, 2)."""
    spread = np.sqrt(np.mean(residuals**2, axis=0))
    spread = np.maximum(spread, 1e-6 * np.abs(weights).max())
    start = np.r_[special.logit(_START_RHO), np.log(_START_SIGMA), np.zeros(len(spread))]
    found = optimize.minimize(
        noise_cost,
        start,
        (residuals / spread, weights / spread[:, None]),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(-_LOG_LIMIT, _LOG_LIMIT),
        options={"ftol": 1e-7, "maxiter": 300},
    )
    model = _model(found.x)
    return NoiseModel(model.rho, model.tau * spread, model.sigma)


def shrunk_covariance(residuals: Array, weights: Array, model_share: float) -> Array:
    """The fitted model's covariance, mixed with the sample's (van Bergen and Jehee 2019)."""
    sample = residuals.T @ residuals / len(residuals)
    modelled = fit_noise(residuals, weights).covariance(weights)
    return model_share * modelled + (1 - model_share) * sample


def posterior_left(log10_factors: Array) -> Array:
    """The probability of the left eye, if each eye is as likely beforehand."""
    return special.expit(np.log(10) * log10_factors)
