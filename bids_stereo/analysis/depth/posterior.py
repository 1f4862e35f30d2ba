"""Each trial's position and its uncertainty, from a generative model inverted by Bayes' rule.

A voxel's tuning is a Gaussian process over position, written as a cosine series whose spectrum is
learned from all voxels. The noise is Gaussian, with a shrunk covariance between voxels.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bids_stereo.analysis.depth.tracking import varied_axes
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

LEVEL = 0.9
LEAST_TRIALS = 18  # in training; under 9 no rank gives a 90% interval, and fitting needs as many
_POINTS = 48  # along each axis
_MOST_TERMS, _MOST_JOINT_ORDER = 10, 3
_LEAST_POWER = 0.3  # of a term, in sampling variances: less cannot be told from none
_LEAST_SHRINKAGE = 0.05
_INNER_FOLDS, _BLOCKS = 7, 18
_POWERS = 2.0 ** np.arange(-14, 2)  # of the likelihood


@dataclass(frozen=True, eq=False)
class Located:
    """One axis. All are (trials,), in scene units."""

    true: Array
    estimate: Array
    sd: Array
    low: Array
    high: Array
    forward: Array  # the estimate from earlier runs alone; NaN where they are too few

    @property
    def width(self) -> float:
        return float(np.mean(self.high - self.low))

    @property
    def coverage(self) -> float:
        return float(np.mean((self.low <= self.true) & (self.true <= self.high)))


@dataclass(frozen=True, eq=False)
class _Space:
    """The design's range, with half a spacing to spare at each end, and the series over it."""

    grids: list[Array]
    at_trials: Array  # (trials, terms)
    at_grid: Array  # (points of all axes, terms)

    @classmethod
    def of(cls, places: list[Array]) -> "_Space":
        grids, counts, on_trials, on_grid = [], [], [], []
        unit = (np.arange(_POINTS) + 0.5) / _POINTS
        for own, mesh in zip(
            places, np.meshgrid(*[unit] * len(places), indexing="ij"), strict=True
        ):
            levels = len(np.unique(own))
            margin = np.ptp(own) / (min(levels, _MOST_TERMS) - 1) / 2
            start, length = own.min() - margin, np.ptp(own) + 2 * margin
            grids.append(start + length * unit)
            counts.append(min(levels, _MOST_TERMS))
            on_trials.append((own - start) / length)
            on_grid.append(mesh.ravel())
        orders = np.array(
            [
                order
                for order in product(*map(range, counts))
                if np.count_nonzero(order) == 1 or 0 < max(order) <= _MOST_JOINT_ORDER
            ]
        )
        at_trials, at_grid = (
            np.cos(np.pi * np.transpose(own)[:, None] * orders).prod(axis=2)
            for own in (on_trials, on_grid)
        )
        return cls(grids, at_trials, at_grid)


def _tuning(terms: Array, responses: Array) -> Array:
    """Weights (terms, voxels), with each term's prior variance by MacKay's evidence updates."""
    count, voxels = responses.shape
    gram, cross = terms.T @ terms, terms.T @ responses
    power, total = cross @ cross.T / voxels, np.sum(responses**2) / voxels
    least = _LEAST_POWER / (count / 2)  # a cosine has a mean square of a half
    prior, noise = np.full(len(gram), 0.1), 1.0
    for _ in range(12):
        inverse = np.linalg.inv(gram + np.diag(noise / prior))
        used, moment = np.einsum("ij,ji->i", inverse, gram), inverse @ power @ inverse
        left = total - 2 * np.sum(inverse * power) + np.sum(gram * moment)
        noise = max(left / max(count - 1 - used.sum(), 1), 1e-6)
        prior = np.maximum(np.diag(moment) / np.maximum(used, 1e-9), least * noise)
    return inverse @ cross


def times_precision(weights: Array, residuals: Array) -> Array:
    """``weights`` times the inverse of the residuals' Ledoit-Wolf covariance.

    With more voxels than trials the inverse is taken among the trials, so cost is linear in voxels.
    """
    count, voxels = residuals.shape
    wide = voxels > count
    gram = (residuals @ residuals.T if wide else residuals.T @ residuals) / count
    squares, mean = np.sum(gram**2), max(np.trace(gram) / voxels, 1e-12)
    error = (np.mean(np.sum(residuals**2, axis=1) ** 2) - squares) / count
    share = np.clip(error / max(squares - voxels * mean**2, 1e-12), _LEAST_SHRINKAGE, 1)
    gram *= 1 - share
    gram[np.diag_indices_from(gram)] += share * mean
    factor = cho_factor(gram, check_finite=False)
    if not wide:
        return cho_solve(factor, weights.T).T
    explained = cho_solve(factor, residuals @ weights.T).T @ residuals
    return (weights - (1 - share) / count * explained) / (share * mean)


def _log_likelihoods(space: _Space, responses: Array, train: Array, test: Array) -> list[Array]:
    """For each axis (tested trials, points), with the other axis summed out under a flat prior."""
    known, terms = responses[train], space.at_trials[train]
    mean, spread, centre = known.mean(axis=0), known.std(axis=0), terms.mean(axis=0)
    spread[spread < 1e-9] = np.inf
    known, terms, grid = (known - mean) / spread, terms - centre, space.at_grid - centre
    weights = _tuning(terms, known)
    residuals = known - terms @ weights
    noise = np.maximum(residuals.std(axis=0), 1e-3)
    filters = times_precision(weights / noise, residuals / noise) / noise
    evidence = (responses[test] - mean) / spread @ filters.T
    joint = evidence @ grid.T - 0.5 * np.sum(grid @ (filters @ weights.T) * grid, axis=1)
    if len(space.grids) == 1:
        return [joint]
    joint = joint.reshape(-1, _POINTS, _POINTS)
    joint = (joint - joint.max(axis=(1, 2), keepdims=True)).astype(np.float32)
    return [_log_sum(joint, 2), _log_sum(joint, 1)]


def _log_sum(values: Array, axis: int) -> Array:
    """SciPy's logsumexp is several times slower, and this is the inner loop."""
    top = values.max(axis=axis, keepdims=True)
    summed = np.exp(np.maximum(values - top, -50)).sum(axis=axis, keepdims=True)
    return (top + np.log(summed)).squeeze(axis).astype(float)


def _moments(log_likelihood: Array, grid: Array) -> tuple[Array, Array]:
    """The posterior's mean and SD under a flat prior."""
    mass = np.exp(np.maximum(log_likelihood - log_likelihood.max(axis=-1, keepdims=True), -50))
    mass /= mass.sum(axis=-1, keepdims=True)
    mean = mass @ grid
    variance = np.sum(mass * (grid - mean[..., None]) ** 2, axis=-1)
    return mean, np.sqrt(variance + (grid[1] - grid[0]) ** 2 / 12)


def _calibrated(held_out: Array, true: Array, tested: Array, grid: Array) -> Array:
    """Estimate, SD and limits (4, tested trials), scaled by the errors on held-out trials."""
    means, sds = _moments(_POWERS[:, None, None] * held_out, grid)
    scores = np.abs(means - true) / sds
    loss = np.mean(np.log(sds) + scores**2 / 2, axis=1)
    # A posterior narrower than the grid would snap to its points. The SD is rescaled below.
    loss[1:][np.median(sds[1:], axis=1) < 0.7 * (grid[1] - grid[0])] = np.inf
    # Of powers that do equally well, the highest keeps the trials' own evidence in the estimates.
    best = np.flatnonzero(loss <= loss.min() + 1 / len(true))[-1]
    reach = np.quantile(scores[best], LEVEL, method="weibull")  # rank 0.9 (n + 1): conformal
    estimate, sd = _moments(_POWERS[best] * tested, grid)
    limits = np.clip([estimate - reach * sd, estimate + reach * sd], grid[0], grid[-1])
    return np.array([estimate, sd * np.sqrt(np.mean(scores[best] ** 2)), *limits])


def _inner_folds(run: Array) -> list[Array]:
    """Whole runs, or stretches of trials if leaving out a run would lose too much."""
    index = np.unique(run, return_inverse=True)[1]
    if index.max() + 1 < _INNER_FOLDS:
        return np.array_split(np.arange(len(run)), _BLOCKS)
    return [
        np.flatnonzero(index * _INNER_FOLDS // (index.max() + 1) == k) for k in range(_INNER_FOLDS)
    ]


def _apart(train: Array, fold: Array, run: Array) -> Array:
    """The trials outside a fold, less its neighbours in a run, whose responses overlap its own."""
    first, last = train[fold[[0, -1]]]
    before, after = ((abs(train - own) <= 1) & (run[train] == run[own]) for own in (first, last))
    return train[((train < first) | (train > last)) & ~before & ~after]


def locate(trials: TrialSet) -> dict[str, Located]:
    """By axis. Nothing about a run's positions but their range enters its own estimates."""
    if len(trials.z) - np.bincount(trials.run).max() < LEAST_TRIALS:
        raise Unworkable(
            f"Leaving out a run leaves under {LEAST_TRIALS} trials, too few for a 90% interval.",
            "Give more runs.",
        )
    axes = varied_axes(trials)
    space = _Space.of(list(axes.values()))
    found = np.full((len(axes), 5, len(trials.z)), np.nan)
    for run, chosen in enumerate(trials.chosen):
        responses = trials.responses[:, chosen].astype(float)
        train, test = np.flatnonzero(trials.run != run), trials.run == run
        inner = [
            _log_likelihoods(space, responses, _apart(train, fold, trials.run), train[fold])
            for fold in _inner_folds(trials.run[train])
        ]
        tested = _log_likelihoods(space, responses, train, test)
        for k, (true, grid) in enumerate(zip(axes.values(), space.grids, strict=True)):
            held_out = np.vstack([fold[k] for fold in inner])
            found[k][:4, test] = _calibrated(held_out, true[train], tested[k], grid)
        if np.sum(earlier := trials.run < run) >= LEAST_TRIALS:
            for k, own in enumerate(_log_likelihoods(space, responses, earlier, test)):
                found[k][4, test] = _moments(own, space.grids[k])[0]
    return {axis: Located(axes[axis], *own) for axis, own in zip(axes, found, strict=True)}
