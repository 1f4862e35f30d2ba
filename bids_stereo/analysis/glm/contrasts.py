"""Fixed effects over any runs, from their stored fits alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bids_stereo.analysis.glm.design import RANK_TOLERANCE
from bids_stereo.analysis.glm.fit import RunFit
from bids_stereo.analysis.glm.kernels import add_variance
from bids_stereo.analysis.glm.noise import RHO_STEP
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

ALL_UNITS = slice(None)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Arrays of shape (units,); NaN where a run that counts did not measure the unit."""

    effect: Array
    variance: Array
    dof: Array

    @cached_property
    def t(self) -> Array:
        return self.effect / np.sqrt(np.where(self.variance > 0, self.variance, np.nan))

    @cached_property
    def z(self) -> Array:
        """The normal deviate with the tail probability of t."""
        size = np.abs(self.t).astype(np.float64)
        # Hill (1970), Algorithm 395: within its range the series is as good as the integral.
        half = self.dof - 0.5
        y, b = half * np.log1p(size**2 / self.dof), 48 * half**2
        higher = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
        z = ((higher + y + 3) / b + 1) * np.sqrt(y)
        rest = (self.dof < 20) | (size**2 >= self.dof)
        z[rest] = -special.ndtri(special.stdtr(self.dof[rest], -size[rest]))
        far = np.isinf(z)  # past z = 37 the tail underflows; this is its limit (Wallace 1959)
        z[far] = np.sqrt(self.dof[far] * np.log1p(size[far] ** 2 / self.dof[far]))
        return np.copysign(z, self.t)


def conditions_of(fits: Sequence[RunFit]) -> list[str]:
    return sorted({name for fit in fits for name in fit.conditions})


def run_estimates(
    fits: Sequence[RunFit], conditions: Sequence[str], units: Array | slice = ALL_UNITS
) -> Array:
    """Effects (runs, conditions, units); NaN for a condition that a run lacks."""
    count = len(fits[0].noise_variance[units])
    estimates = np.full((len(fits), len(conditions), count), np.nan, np.float32)
    for run, fit in enumerate(fits):
        for row, name in enumerate(conditions):
            if name in fit.conditions:
                estimates[run, row] = fit.effects[fit.conditions.index(name)][units]
    return estimates


def _run_weights(fits: Sequence[RunFit], weights: Mapping[str, float]) -> list[Array]:
    """Each run's weights on its own effects, which sum to the contrast's best linear estimate.

    Runs count by the precision of a typical unit. Weights from each unit's own noise estimate
    would inflate t in short runs.
    """
    if len({fit.percent for fit in fits}) > 1:
        raise Unworkable(
            "Some runs have a positive baseline and some do not, so their units differ.",
            "Give all runs in scanner units, or all with their mean removed.",
        )
    names = conditions_of(fits)
    if absent := [name for name, weight in weights.items() if weight and name not in names]:
        raise Unworkable(
            f"No run has the condition {', '.join(absent)}.", f"Choose from {', '.join(names)}."
        )
    wanted = np.array([weights.get(name, 0.0) for name in names])
    if not wanted.any():
        raise Unworkable("All weights of the contrast are 0.", "Give a condition a weight.")
    places = [[names.index(name) for name in fit.conditions] for fit in fits]
    total = np.zeros((len(names), len(names)))
    for fit, place in zip(fits, places, strict=True):
        total[np.ix_(place, place)] += fit.precision
    solved = np.linalg.pinv(total, rcond=RANK_TOLERANCE**2, hermitian=True) @ wanted
    if np.linalg.norm(total @ solved - wanted) > 1e-3 * np.linalg.norm(wanted):
        raise Unworkable(
            "The design does not determine this contrast: its conditions always occur together, "
            "or there is no rest to compare them with.",
            "Use a difference between conditions that occur apart.",
        )
    return [fit.precision @ solved[place] for fit, place in zip(fits, places, strict=True)]


def contrast(
    fits: Sequence[RunFit], weights: Mapping[str, float], units: Array | slice = ALL_UNITS
) -> Contrast:
    """A weighted sum of conditions, as a fixed effect over ``fits``.

    The degrees of freedom are Satterthwaite's (1946), and count the error of each run's AR(1)
    coefficient as well as that of its noise variance (Worsley 2005).
    """
    by_run = _run_weights(fits, weights)
    negligible = 1e-9 * max(np.abs(own).max() for own in by_run)
    effect, variance, uncertainty = np.zeros((3, len(fits[0].noise_variance[units])))
    for fit, own in zip(fits, by_run, strict=True):
        if np.abs(own).max() <= negligible:
            continue
        by_bin = fit.covariance @ own @ own
        slope = np.gradient(np.log(by_bin), RHO_STEP)
        doubt = 1 / fit.dof + slope**2 * fit.rho_variance / 2
        effect += own.astype(np.float32) @ fit.effects[:, units]
        noise = fit.noise_variance[units]
        add_variance(fit.rho_bin[units], noise, by_bin, doubt, variance, uncertainty)
    return Contrast(effect, variance, variance**2 / np.where(uncertainty > 0, uncertainty, np.nan))
