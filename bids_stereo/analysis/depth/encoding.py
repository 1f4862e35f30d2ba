"""The inverted encoding model of one axis (Henderson et al. 2019), with a null of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.depth import viewing
from bids_stereo.analysis.depth.basis import Axis, Basis, make_basis
from bids_stereo.analysis.depth.coupling import without_other_axis
from bids_stereo.analysis.depth.curves import fit_curves
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.analysis.stats.permutation import permutation_p, shuffle_within_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem, Position
from bids_stereo.core.space import Array

FEWEST_RUNS = 4  # for an interval
_MOST_LEVELS, _MOST_BINS, _TRIALS_PER_BIN = 16, 12, 12
_CHUNK = 20  # relabellings at a time
# The direction in which a measure shows a signal.
_BETTER = {"slope": 1, "amplitude": 1, "amplitude_mean": 1, "error": -1, "error_mean": -1}


@dataclass(frozen=True)
class Estimate:
    value: float
    ci_low: float | None
    ci_high: float | None
    null: float | None
    p: float | None


@dataclass(frozen=True, eq=False)
class Encoding:
    basis: Basis
    levels: Array  # (levels,) the positions over which trials are averaged
    trials: Array  # (levels,) how many
    binned: bool
    confounded: bool  # with the other axis, so that not all of its signal could be removed
    responses: Array  # (levels, channels)
    by_level: Mapping[str, tuple[Estimate, ...]]
    overall: Mapping[str, Estimate]

    @property
    def reconstructions(self) -> Array:
        """(levels, points), on the basis's grid."""
        return self.responses @ self.basis.channels(self.basis.grid).T


def group_places(places: Array) -> tuple[Array, Array]:
    """The levels, and each trial's. Many positions go into bins of equal count, at their means."""
    levels, level, counts = np.unique(places, return_inverse=True, return_counts=True)
    if len(levels) <= _MOST_LEVELS:
        return levels, level
    bins = np.clip(len(places) // _TRIALS_PER_BIN, 2, _MOST_BINS)
    share = (np.cumsum(counts) - counts / 2) / len(places)
    level = np.unique((share * bins).astype(int), return_inverse=True)[1][level]
    means = np.bincount(level, places) / np.bincount(level)
    return means.round(2 - int(np.floor(np.log10(np.diff(means).min())))), level


def channel_sums(responses: Array, run: Array, chosen: Array, design: Array, level: Array) -> Array:
    """Each run's channel responses, by the other runs' weights, summed over each level's trials.

    ``design`` is (labellings, trials, channels) and ``level`` (labellings, trials). The result
    is (labellings, runs, levels, channels).
    """
    count, _, channels = design.shape
    members = [np.flatnonzero(run == own) for own in range(len(chosen))]
    across = design.swapaxes(1, 2)
    products = [across[..., own].reshape(-1, len(own)) @ responses[own] for own in members]
    every, gram, sums = sum(products), across @ design, []
    for own, product, voxels in zip(members, products, chosen, strict=True):
        inverse = np.linalg.pinv(gram - across[..., own] @ design[:, own], 1e-10, hermitian=True)
        weights = inverse @ ((every - product) * voxels).reshape(count, channels, -1)
        tested = weights.reshape(count * channels, -1) @ responses[own].T
        summed = tested.reshape(count, channels, -1) @ np.eye(level.max() + 1)[level[:, own]]
        sums.append(np.linalg.pinv(weights @ weights.swapaxes(1, 2), 1e-12, True) @ summed)
    return np.transpose(sums, (1, 0, 3, 2))


def _measures(basis: Basis, levels: Array, responses: Array) -> dict[str, Array]:
    """From (draws, levels, channels), measures of (draws, levels) and of (draws,)."""
    curves, about = fit_curves(basis, responses), levels - levels.mean()
    error = np.abs(curves.center - levels)
    return {
        **vars(curves),
        "error": error,
        "slope": curves.center @ about / (about @ about),
        "amplitude_mean": curves.amplitude.mean(axis=1),
        "error_mean": error.mean(axis=1),
    }


def _estimate(name: str, relabelled: Array, resampled: Array) -> Estimate:
    """``relabelled`` starts with the value itself."""
    value, null, sign = float(relabelled[0]), relabelled[1:], _BETTER.get(name)
    resampled = resampled[np.isfinite(resampled)]
    low, high = np.percentile(resampled, [2.5, 97.5]).tolist() if len(resampled) else (None, None)
    if sign is None:
        return Estimate(value, low, high, None, None)
    return Estimate(value, low, high, float(null.mean()), permutation_p(sign * value, sign * null))


def _resample(sums: Array, counts: Array, draws: int, rng: np.random.Generator) -> Array:
    """Mean responses (draws, levels, channels) of resampled runs; NaN where a level is missed."""
    runs = len(sums)
    times = rng.multinomial(runs, np.full(runs, 1 / runs), draws if runs >= FEWEST_RUNS else 0)
    trials = times @ counts
    return np.tensordot(times, sums, 1) / np.where(trials > 0, trials, np.nan)[..., None]


def _axes(
    trials: TrialSet, axis: Axis, iem: Iem, distance: float | None
) -> tuple[Array, list[Array]]:
    """The positions to model, and the versions of the other axis."""
    x, z = trials.x, trials.z
    if x is None:
        if axis == "x":
            raise Unworkable("The trials have no position_x.", "Add it to the events.")
        return z, []
    if axis == "x":
        if not iem.seen_x or np.ptp(x) == 0:
            return x, [z]
        if distance is None:
            raise Unworkable("iem.seen_x needs the scene.", "Give [viewing] in the recipe.")
        return viewing.seen_x(x, z, distance).round(9), [z]
    if np.ptp(x) == 0:
        return z, []
    # Voxels follow where a stimulus was seen. Scenes often scale x by depth to hold that still.
    level = group_places(z)[1]
    spread = np.sqrt(np.bincount(level, x**2) / np.bincount(level))[level]
    versions = [x, (x / np.where(spread > 0, spread, 1)).round(9)]
    if distance is not None and z.max() < distance:
        versions[1] = viewing.seen_x(x, z, distance).round(9)
    return z, versions


def encode_axis(
    trials: TrialSet,
    axis: Axis,
    iem: Iem,
    settings: Position,
    rng: np.random.Generator,
    distance: float | None = None,
) -> Encoding:
    """Reconstruct each run's positions from the other runs, and again under each relabelling."""
    places, others = _axes(trials, axis, iem, distance)
    chosen, voxels = trials.chosen, int(trials.chosen.sum(axis=1).min())
    if voxels < 2:
        raise Unworkable("One voxel cannot tell channels apart.", "Give a larger region.")
    basis = make_basis(places, iem, axis, most=voxels)
    design, (levels, level) = basis.design(places), group_places(places)
    responses, confounded = without_other_axis(trials.responses.astype(float), design, others)
    if chosen.all() and voxels > len(places):  # only the products between trials matter
        responses, chosen = np.linalg.qr(responses.T).R.T, chosen[:, : len(places)]
    given = np.arange(len(places))
    orders = np.vstack([given, shuffle_within_runs(given, trials.run, settings.permutations, rng)])
    sums = np.concatenate(
        [
            channel_sums(responses, trials.run, chosen, design[part], level[part])
            for part in np.array_split(orders, -(-len(orders) // _CHUNK))
        ]
    )
    counts = np.eye(trials.runs)[trials.run].T @ np.eye(len(levels))[level]
    means = sums.sum(axis=1) / counts.sum(axis=0)[:, None]
    relabelled = _measures(basis, levels, means)
    resampled = _measures(basis, levels, _resample(sums[0], counts, settings.bootstraps, rng))
    by_level, overall = {}, {}
    for name, own in relabelled.items():
        if own.ndim == 1:
            overall[name] = _estimate(name, own, resampled[name])
        else:
            pairs = zip(own.T, resampled[name].T, strict=True)
            by_level[name] = tuple(_estimate(name, *pair) for pair in pairs)
    binned = len(levels) < len(np.unique(places))
    return Encoding(
        basis, levels, np.bincount(level), binned, confounded, means[0], by_level, overall
    )
