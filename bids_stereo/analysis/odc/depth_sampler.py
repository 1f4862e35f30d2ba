"""The posterior of a hierarchical polynomial of depth. Importing this file imports JAX.

A participant's profile is normal about the group's polynomial. Its covariance holds the
participants' own coefficients and errors that are correlated across depth. All coefficients are
integrated out, so NUTS meets five variance parameters and no funnel, and the data enter by their
mean and scatter: one compilation serves every group with the same number of depths.
"""

import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from bids_stereo.core.space import Array

numpyro.enable_x64()

CHAINS, WARMUP, DRAWS = 4, 250, 500
# The target acceptance, and the steps to each kept draw, of each attempt in turn.
_ATTEMPTS = ((0.85, 1), (0.9, 2), (0.99, 4))
MOST_R_HAT, LEAST_ESS, MOST_DIVERGENCES = 1.01, 400, 2
_MEAN_PRIOR_SD = 2.5
_MOST_CORRELATION = 0.95
_LEAST_VARIANCE = 1e-6  # keeps the posterior proper for profiles that are exact polynomials


def _import_arviz() -> ModuleType:
    """On import ArviZ announces its next version, and stamps the day in the user's cache."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch("platformdirs.user_cache_dir", return_value=scratch),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


arviz = _import_arviz()


class Design(NamedTuple):
    basis: Array  # (depths, 3), scaled to the priors; the linear model's last column is zero
    lags: Array  # (depths, depths), in mean steps between neighbouring depths


@dataclass(frozen=True)
class Diagnostics:
    """The worst over the parameters. ``ess`` is the lesser of the bulk's and the tails'."""

    r_hat: float
    ess: float
    divergences: int

    @property
    def converged(self) -> bool:
        mixed = self.r_hat <= MOST_R_HAT and self.ess >= LEAST_ESS
        return mixed and self.divergences <= MOST_DIVERGENCES


@dataclass(frozen=True, eq=False)
class Posterior:
    coefficients: Array  # (draws, 3), the group's
    covariances: Array  # (draws, depths, depths), of a participant about the group
    design: Design
    diagnostics: Diagnostics

    def log_likelihood(self, profiles: Array) -> Array:
        """Of each whole profile as that of a new participant: (draws, participants)."""
        residuals = profiles.T - (self.coefficients @ self.design.basis.T)[..., None]
        distances = np.sum(residuals * np.linalg.solve(self.covariances, residuals), axis=1)
        return -0.5 * (distances + np.linalg.slogdet(2 * np.pi * self.covariances)[1][:, None])


def _covariance(spread: Any, noise: Any, correlation: Any, design: Design) -> Any:
    rho = _MOST_CORRELATION * correlation
    # Scaling by the innovation keeps noise and correlation apart in the posterior.
    errors = noise**2 / (1 - rho**2) * jnp.exp(jnp.log(rho) * design.lags)
    own = design.basis * spread
    return own @ own.T + errors + _LEAST_VARIANCE * jnp.eye(len(errors))


def _log_normal(covariance: Any, scatter: Any, count: Any) -> Any:
    """Up to a constant, of ``count`` centred vectors whose outer products sum to ``scatter``."""
    root = jnp.linalg.cholesky(covariance)
    distances = jnp.trace(jax.scipy.linalg.cho_solve((root, True), scatter))
    return -count * jnp.log(jnp.diag(root)).sum() - 0.5 * distances


def _model(design: Design, mean: Any, scatter: Any, count: Any) -> None:
    spread = numpyro.sample("spread", distributions.HalfCauchy(jnp.ones(3)))
    noise = numpyro.sample("noise", distributions.HalfCauchy(1.0))
    correlation = numpyro.sample("correlation", distributions.Beta(1.0, 1.0))
    covariance = _covariance(spread, noise, correlation, design)
    of_mean = covariance / count + _MEAN_PRIOR_SD**2 * design.basis @ design.basis.T
    numpyro.factor("scatter", _log_normal(covariance, scatter, count - 1))
    numpyro.factor("mean", _log_normal(of_mean, jnp.outer(mean, mean), 1))


def _compiler_options() -> dict[str, bool]:
    """XLA's older code generator compiles a chain several times faster, where it still exists."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@partial(jax.jit, compiler_options=_compiler_options())
def _chain(key: Any, start: Any, data: tuple[Any, ...], acceptance: float, thinning: int) -> Any:
    """Unconstrained draws (DRAWS, 5), their covariances, and the number of divergences."""

    def potential(free: Any) -> Any:
        named = {"spread": free[:3], "noise": free[3], "correlation": free[4]}
        return potential_energy(_model, data, {}, named)

    kernel = NUTS(potential_fn=potential, target_accept_prob=acceptance, max_tree_depth=6)

    def advance(step: Any, carried: Any) -> Any:
        state, draws, divergences = carried
        state = kernel.sample(state, (), {})
        draws = draws.at[jnp.maximum(step - WARMUP, 0) // thinning].set(state.z)
        return state, draws, divergences + (state.diverging & (step >= WARMUP))

    first = kernel.init(key, WARMUP, start, (), {}), jnp.zeros((DRAWS, 5)), 0
    _, draws, divergences = jax.lax.fori_loop(0, WARMUP + DRAWS * thinning, advance, first)
    natural = jnp.exp(draws[:, :3]), jnp.exp(draws[:, 3]), jax.nn.sigmoid(draws[:, 4])
    return draws, jax.vmap(_covariance, (0, 0, 0, None))(*natural, data[0]), divergences


def _coefficients(
    covariances: Array, basis: Array, profiles: Array, rng: np.random.Generator
) -> Array:
    """Given each covariance the group's coefficients are normal, and are drawn exactly."""
    weights = len(profiles) * np.linalg.solve(covariances, basis)
    variance = np.linalg.inv(basis.T @ weights + np.eye(3) / _MEAN_PRIOR_SD**2)
    centre = variance @ (profiles.mean(axis=0) @ weights)[..., None]
    return (centre + np.linalg.cholesky(variance) @ rng.normal(size=centre.shape))[..., 0]


def diagnose(draws: Array, divergences: int) -> Diagnostics:
    """Of draws (chains, draws, parameters)."""
    each = np.moveaxis(draws, -1, 0)
    ess = [arviz.ess(own, method=method) for own in each for method in ("bulk", "tail")]
    with np.errstate(invalid="ignore", divide="ignore"):  # a stuck chain gives NaN, and so fails
        r_hat = [arviz.rhat(own) for own in each]
    return Diagnostics(float(np.max(r_hat)), float(np.min(ess)), divergences)


def sample(profiles: Array, design: Design, rng: np.random.Generator) -> Posterior:
    """Fit standardised profiles (participants, depths); a failed run is repeated with more care."""
    mean = profiles.mean(axis=0)
    data = design, mean, (profiles - mean).T @ (profiles - mean), float(len(profiles))
    for attempt in _ATTEMPTS:
        keys = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
        chains = [_chain(key, rng.uniform(-2, 1, 5), data, *attempt) for key in keys]
        free, covariances, divergences = (np.array(own) for own in zip(*chains, strict=True))
        covariances = np.concatenate(covariances)
        coefficients = _coefficients(covariances, design.basis, profiles, rng)
        every = np.concatenate([free, coefficients.reshape(CHAINS, DRAWS, 3)], axis=-1)
        diagnostics = diagnose(every, int(divergences.sum()))
        if diagnostics.converged:
            break
    return Posterior(coefficients, covariances, design, diagnostics)
