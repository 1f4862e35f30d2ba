"""Linear mixed models over participants, by maximum likelihood with statsmodels.

From its default start MixedLM often stops short, above all where a variance is near zero. So the
start is searched first, on the profiled likelihood in the terms of Bates et al. (2015), where a
variance of zero is an ordinary point.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_STARTS = (0.2, 1.5)  # random effects' SDs, in residual SDs
_SMALLEST_SD = 1e-4  # MixedLM inverts the random effects' covariance
_LARGEST_SD = 1e3
_TOLERANCE = 0.005  # of a log likelihood, so 0.01 of a chi-square
_REMEDY = "Check the tables for copied or constant values."

Parameters = Mapping[str, float]  # entries of the random effects' Cholesky factor, by name


@dataclass(frozen=True, eq=False)
class MixedModel:
    """Every participant has a random intercept; the other random effects are optional."""

    values: Array  # (rows,)
    fixed: Array  # (rows, effects), of full rank
    participant: Array  # (rows,) codes from 0
    nested: Mapping[str, Array]  # codes of each factor with a term (1 | factor:participant)
    slope: Array | None = None  # (rows,) whose random slope is correlated with the intercept

    @property
    def parameters(self) -> list[str]:
        return ["intercept", *(() if self.slope is None else ("tilt", "slope")), *self.nested]

    @property
    def correlated(self) -> Array:
        ones = np.ones(len(self.values))
        return np.column_stack([ones] if self.slope is None else [ones, self.slope])

    def factor(self, at: Parameters) -> Array:
        """The Cholesky factor of the correlated effects' covariance."""
        if self.slope is None:
            return np.array([[at["intercept"]]])
        return np.array([[at["intercept"], 0], [at["tilt"], at["slope"]]])


@dataclass(frozen=True, eq=False)
class MixedFit:
    log_likelihood: float
    parameters: Parameters
    effects: Array
    covariance: Array  # of the effects


def _indicators(codes: Array) -> Array:
    return np.asarray(codes[:, None] == np.unique(codes), float)


def _profiled(model: MixedModel) -> Callable[[Array], tuple[float, Array]]:
    """From parameters to the log likelihood and to [X y]' V^-1 [X y]."""
    blocks = [_indicators(codes) for codes in model.nested.values()]
    random = np.column_stack([model.correlated, *blocks])
    both = np.column_stack([model.fixed, model.values])
    members = _indicators(model.participant).T.astype(bool)
    zz = np.array([random[own].T @ random[own] for own in members])
    zx = np.array([random[own].T @ both[own] for own in members])
    xx, count, first = both.T @ both, len(both), model.correlated.shape[1]
    sizes, names = [block.shape[1] for block in blocks], model.parameters

    def evaluate(theta: Array) -> tuple[float, Array]:
        factor = np.diag(np.r_[np.zeros(first), np.repeat(theta[len(theta) - len(sizes) :], sizes)])
        factor[:first, :first] = model.factor(dict(zip(names, theta, strict=True)))
        root = np.linalg.cholesky(factor.T @ zz @ factor + np.eye(len(factor)))
        part = (np.linalg.inv(root) @ factor.T @ zx).reshape(-1, len(xx))
        products = xx - part.T @ part
        variance = np.linalg.cholesky(products)[-1, -1] ** 2 / count
        half_log_det = np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
        return -half_log_det - count / 2 * (1 + np.log(2 * np.pi * variance)), products

    return evaluate


def search(model: MixedModel, simpler: MixedFit | None = None) -> MixedFit:
    """The best of several starts, and no worse than ``simpler``, a model nested in this one."""
    evaluate, names = _profiled(model), model.parameters

    def cost(theta: Array) -> float:
        return -evaluate(theta)[0]

    starts = [np.full(len(names), size) for size in _STARTS]
    if simpler:
        starts.append(np.array([simpler.parameters.get(name, 0.0) for name in names]))
    # Signs are left free, because a bound at zero would hold the search on a saddle.
    bounds = [(-_LARGEST_SD, _LARGEST_SD)] * len(names)
    try:
        found = [optimize.minimize(cost, at, method="L-BFGS-B", bounds=bounds) for at in starts]
        best = min(found, key=lambda own: own.fun)
        simplex = best.x + np.vstack([np.zeros(len(names)), 0.05 * np.eye(len(names))])
        options = {"initial_simplex": simplex, "fatol": 1e-4, "xatol": 1e-2}
        best = optimize.minimize(cost, best.x, method="Nelder-Mead", options=options)
    except np.linalg.LinAlgError as error:
        raise Unworkable("It leaves no residual variance.", _REMEDY) from error
    if not best.success or np.abs(best.x).max() > _LARGEST_SD / 2:
        raise Unworkable("Its likelihood has no maximum that could be found.", _REMEDY)
    products = evaluate(best.x)[1]
    inverse = np.linalg.inv(products[:-1, :-1])
    effects = inverse @ products[:-1, -1]
    variance = (products[-1, -1] - effects @ products[:-1, -1]) / len(model.values)
    return MixedFit(-best.fun, dict(zip(names, best.x, strict=True)), effects, variance * inverse)


def _library_model(model: MixedModel, at: Parameters) -> tuple[Any, Any]:
    """The model and its parameters in the terms of statsmodels."""
    from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec

    members = _indicators(model.participant).T.astype(bool)
    blocks = [[_indicators(codes[own]) for own in members] for codes in model.nested.values()]
    columns = [[list(map(str, range(own.shape[1]))) for own in block] for block in blocks]
    library = MixedLM(
        model.values,
        model.fixed,
        model.participant,
        exog_re=model.correlated,
        exog_vc=VCSpec(list(model.nested), columns, blocks),
    )
    factor = model.factor(at)
    start = MixedLMParams.from_components(
        fe_params=np.zeros(model.fixed.shape[1]),
        cov_re=factor @ factor.T + _SMALLEST_SD**2 * np.eye(len(factor)),
        vcomp=np.array([at[name] ** 2 + _SMALLEST_SD**2 for name in model.nested]),
    )
    return library, start


def fit_mixed(model: MixedModel, simpler: MixedFit | None = None) -> MixedFit:
    """MixedLM's fit from the searched start. It counts only if it ends at the same maximum."""
    found = search(model, simpler)
    library, start = _library_model(model, found.parameters)
    for method in ("bfgs", "lbfgs", "nm"):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # it warns of every variance near zero
            try:
                fit = library.fit(start_params=start, reml=False, method=[method], gtol=1e-3)
            except (np.linalg.LinAlgError, ValueError):
                continue
        if abs(fit.llf - found.log_likelihood) < _TOLERANCE:
            effects = np.asarray(fit.fe_params)
            return MixedFit(float(fit.llf), found.parameters, effects, found.covariance)
    raise Unworkable("The optimisers do not agree on its maximum.", _REMEDY)
