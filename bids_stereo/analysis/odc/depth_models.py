"""Is the group's profile over depth straight or curved, and where is its peak?"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from bids_stereo.analysis.odc.anova import require_group
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

if TYPE_CHECKING:
    from bids_stereo.analysis.odc.depth_sampler import Design, Diagnostics, Posterior

FEWEST_DEPTHS = 4
MOST_PARETO_K = 0.7  # above this, importance sampling cannot stand in for a refit
MARGIN_SE = 2
_GRID = 41


class Estimate(NamedTuple):
    """A posterior median with its 95% highest-density interval."""

    value: float
    low: float
    high: float


class Score(NamedTuple):
    """An expected log predictive density, or a difference of two, with its standard error."""

    value: float
    se: float

    @classmethod
    def of(cls, by_participant: Array) -> "Score":
        se = np.sqrt(len(by_participant)) * by_participant.std(ddof=1)
        return cls(float(by_participant.sum()), float(se))


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged model, in the measure's own units."""

    polynomials: Array  # (draws, 3): the group's t0, t1 and t2 in t0 + t1 d + t2 d^2
    elpd: dict[str, Array]  # "waic" and "loo", by participant
    pareto_k: float  # the largest
    refits: int

    def coefficient(self, power: int) -> Estimate:
        return _estimate(self.polynomials[:, power])

    def band(self, low: float, high: float) -> Array:
        """Rows of depth, the mean, and the limits of the central 95%."""
        depths = np.linspace(low, high, _GRID)
        curves = self.polynomials @ np.vander(depths, 3, increasing=True).T
        return np.vstack([depths, curves.mean(axis=0), np.percentile(curves, [2.5, 97.5], axis=0)])


@dataclass(frozen=True, eq=False)
class DepthModels:
    """By "linear" and "quadratic". A model that did not converge has only its diagnostics."""

    depths: Array
    diagnostics: dict[str, "Diagnostics"]
    fits: dict[str, Fit]

    @property
    def gains(self) -> dict[str, Score]:
        """By criterion, how much better the quadratic model predicts."""
        if len(self.fits) < 2:
            return {}
        linear, quadratic = self.fits["linear"].elpd, self.fits["quadratic"].elpd
        return {name: Score.of(quadratic[name] - linear[name]) for name in linear}

    @property
    def quadratic_wins(self) -> bool:
        gains = self.gains.values()
        return bool(gains) and all(gain.value > MARGIN_SE * gain.se for gain in gains)

    @property
    def curved(self) -> bool:
        """The quadratic model also wins if participants bend in opposite ways; that is no curve."""
        if not self.quadratic_wins:
            return False
        bend = self.fits["quadratic"].coefficient(2)
        return bend.low > 0 or bend.high < 0

    @property
    def peak(self) -> Estimate | None:
        """The depth of a curved profile's maximum, if it has one among the measured depths."""
        if not self.curved:
            return None
        _, slope, bend = self.fits["quadratic"].polynomials.T
        if np.median(bend) > 0:
            return None
        peak = _estimate(-slope[bend < 0] / (2 * bend[bend < 0]))
        return peak if self.depths.min() <= peak.value <= self.depths.max() else None


def _estimate(draws: Array) -> Estimate:
    from bids_stereo.analysis.odc.depth_sampler import arviz

    return Estimate(float(np.median(draws)), *map(float, arviz.hdi(draws, hdi_prob=0.95)))


def _criteria(log_likelihood: Array) -> tuple[dict[str, Array], Array]:
    """WAIC and PSIS-LOO by participant, and each one's Pareto k."""
    from bids_stereo.analysis.odc.depth_sampler import CHAINS, arviz

    chains = log_likelihood.reshape(CHAINS, -1, log_likelihood.shape[1])
    data = arviz.from_dict(log_likelihood={"profile": chains})
    ess = np.mean([arviz.ess(own, method="mean") for own in np.moveaxis(chains, -1, 0)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of influential participants, whom the caller refits
        waic = arviz.waic(data, pointwise=True, scale="log")
        loo = arviz.loo(data, pointwise=True, scale="log", reff=ess / len(log_likelihood))
    return {"waic": np.array(waic.waic_i), "loo": np.array(loo.loo_i)}, np.array(loo.pareto_k)


def _fit(
    profiles: Array, design: "Design", rng: np.random.Generator
) -> tuple["Posterior", dict[str, Array], Array]:
    """With a sampler that failed, whether on all or without someone, its posterior and no score."""
    from bids_stereo.analysis.odc.depth_sampler import sample

    posterior = sample(profiles, design, rng)
    if not posterior.diagnostics.converged:
        return posterior, {}, np.empty(0)
    elpd, pareto_k = _criteria(posterior.log_likelihood(profiles))
    for who in np.flatnonzero(pareto_k > MOST_PARETO_K):
        without = sample(np.delete(profiles, who, axis=0), design, rng)
        if not without.diagnostics.converged:
            return without, {}, pareto_k
        held_out = without.log_likelihood(profiles[[who]])
        elpd["loo"][who] = special.logsumexp(held_out) - np.log(len(held_out))
    return posterior, elpd, pareto_k


def compare_depth_models(depths: Array, profiles: Array, seed: int) -> DepthModels:
    """Fit both models to complete profiles (participants, depths) at increasing depths."""
    require_group(len(profiles))
    if len(depths) < FEWEST_DEPTHS:
        cause = f"It needs {FEWEST_DEPTHS} depths, and has {len(depths)}."
        raise Unworkable(cause, "Measure at more depths.")
    shapes = profiles - profiles.mean(axis=1, keepdims=True)
    if np.ptp(shapes, axis=0).max() <= 1e-9 * np.abs(profiles).max():
        cause = "The profiles have the same shape in every participant."
        raise Unworkable(cause, "Check for copied data, or a measure at its ceiling.")
    from bids_stereo.analysis.odc.depth_sampler import Design

    # The priors' unit is the spread over depth; the intercept's is the spread of all values.
    centre, unit = profiles.mean(), shapes.std()
    orthogonal, triangle = np.linalg.qr(np.vander(depths, 3, increasing=True))
    scales = np.sqrt(len(depths)) * np.array([profiles.std() / unit, 1, 1])
    lags = np.abs(depths[:, None] - depths) / np.diff(depths).mean()
    rng, diagnostics, fits = np.random.default_rng(seed), {}, {}
    for name, used in (("linear", scales * [1, 1, 0]), ("quadratic", scales)):
        design = Design(orthogonal * used, lags)
        posterior, elpd, pareto_k = _fit((profiles - centre) / unit, design, rng)
        diagnostics[name] = posterior.diagnostics
        if elpd:
            polynomials = unit * np.linalg.solve(triangle, (posterior.coefficients * used).T).T
            fits[name] = Fit(
                polynomials + np.array([centre, 0, 0]),
                {criterion: own - len(depths) * np.log(unit) for criterion, own in elpd.items()},
                float(pareto_k.max()),
                int(np.sum(pareto_k > MOST_PARETO_K)),
            )
    return DepthModels(depths, diagnostics, fits)
