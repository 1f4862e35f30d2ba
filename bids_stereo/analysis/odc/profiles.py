"""The effects of the stimulated eye and of attention by depth, in voxels chosen on other runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bids_stereo.analysis.glm.contrasts import contrast, run_estimates
from bids_stereo.analysis.glm.fit import RunFit
from bids_stereo.analysis.odc.drainage import deconvolve
from bids_stereo.analysis.odc.eyes import EYES
from bids_stereo.analysis.odc.folds import (
    Fold,
    eye_swaps,
    jackknife_margin,
    known_mean,
    labellings,
    make_folds,
    task_orders,
)
from bids_stereo.analysis.stats.permutation import permutation_p
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class EyeResponses:
    """Arrays (runs, voxels), for voxels that every run measured."""

    tasks: tuple[str, ...]
    difference: Array  # left minus right
    common: Array  # the mean of the eyes against rest; NaN if the runs have no rest
    variance: Array  # of ``common``
    dof: float  # of a run's variance in a typical voxel
    depth: Array  # (voxels,) NaN where unknown

    @classmethod
    def of(
        cls, fits: Sequence[RunFit], tasks: Sequence[str], members: Array, depth: Array
    ) -> "EyeResponses":
        """``members`` are indices into the fits' units, and into ``depth``."""
        if len({fit.percent for fit in fits}) > 1:
            raise Unworkable(
                "Some runs have a positive baseline and some do not, so their units differ.",
                "Give all runs in scanner units, or all with their mean removed.",
            )
        members = members[np.all([fit.noise_variance[members] > 0 for fit in fits], axis=0)]
        if not len(members):
            raise Unworkable("No voxel was measured in every run.", "Check the slab's placement.")
        left, right = run_estimates(fits, EYES, members).swapaxes(0, 1)
        try:
            both = [contrast([fit], dict.fromkeys(EYES, 0.5), members) for fit in fits]
        except Unworkable:
            unknown = np.full_like(left, np.nan)
            return cls(tuple(tasks), left - right, unknown, unknown, np.nan, depth[members])
        variance = np.array([own.variance for own in both], np.float32)
        dof = float(np.mean([np.median(own.dof) for own in both]))
        return cls(tuple(tasks), left - right, (left + right) / 2, variance, dof, depth[members])

    @property
    def has_rest(self) -> bool:
        return bool(np.isfinite(self.dof))

    def responsive(self, held_out: Fold, least_z: float) -> Array:
        """The voxels that respond in the other runs, whichever eye is which; all without rest."""
        if not self.has_rest or least_z <= 0:
            return np.arange(len(self.depth))
        used = np.ones(len(self.tasks), np.float32)
        used[list(held_out)] = 0
        least_t = -special.stdtrit(self.dof * used.sum(), special.ndtr(-least_z))
        return np.flatnonzero(np.abs(used @ self.common) > least_t * np.sqrt(used @ self.variance))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays (bins + 1,): each bin from deep to superficial, then all depths together."""

    value: Array
    margin: Array  # half the 95% interval
    p: Array


@dataclass(frozen=True, eq=False)
class Attention:
    """Each run's mean response (..., runs, bins + 1), under the true tasks and then the others."""

    tasks: Array  # (1 + draws, runs)
    responses: Array


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each run's profile, last axis as in ``Estimate``, so that any vein model can follow."""

    tasks: tuple[str, ...]
    voxels: Array  # (bins + 1,) chosen in a fold, on average
    common: Array  # (runs, bins + 1)
    eye: Array  # (labellings, runs, bins + 1), in the order of folds.labellings
    attended: str
    attention: dict[str, Attention]  # by the other task

    def _mapped(self, change: Callable[[Array], Array]) -> "Profiles":
        attention = {
            task: replace(own, responses=change(own.responses))
            for task, own in self.attention.items()
        }
        return replace(self, common=change(self.common), eye=change(self.eye), attention=attention)

    def deconvolved(self, leak: Array) -> "Profiles":
        """Run by run, so that intervals and nulls hold the noise that deconvolution amplifies."""

        def change(values: Array) -> Array:
            local = deconvolve(values[..., :-1], leak)
            return np.concatenate([local, local.mean(axis=-1, keepdims=True)], axis=-1)

        return self._mapped(change)

    def eye_effect(self) -> Estimate:
        """The preferred eye minus the other, with a one-sided p."""
        value, left_out, null = np.split(known_mean(self.eye, axis=1), [1, 1 + len(self.tasks)])
        margin = jackknife_margin(left_out, make_folds(self.tasks))
        return Estimate(value[0], margin, _p_values(value[0], null))

    def attention_effect(self, other: str) -> Estimate:
        """The attended task minus ``other``, over both eyes, with a two-sided p."""
        own = self.attention[other]
        first, second = (
            np.where((own.tasks == task)[..., None], own.responses, np.nan)
            for task in (self.attended, other)
        )
        effects = known_mean(first, axis=1) - known_mean(second, axis=1)
        p = _p_values(np.abs(effects[0]), np.abs(effects[1:]))
        return Estimate(effects[0], _student_margin(first[0], second[0]), p)

    def response(self, task: str, stimulated: bool) -> Estimate:
        """The response against rest while a voxel's preferred eye, or the other, is stimulated."""
        by_run = self.common + self.eye[0] * (0.5 if stimulated else -0.5)
        own = by_run[np.array(self.tasks) == task]
        return Estimate(known_mean(own), _student_margin(own), np.full(own.shape[1], np.nan))


def _p_values(values: Array, null: Array) -> Array:
    return np.array([permutation_p(*pair) for pair in zip(values, null.T, strict=True)])


def _student_margin(*groups: Array) -> Array:
    """For the mean of one group of runs (runs, columns), or the difference between two."""
    counts = np.array([np.isfinite(own).sum(axis=0) for own in groups], float)
    counts[counts == 0] = np.nan
    dof = np.sum(counts - 1, axis=0)
    dof[dof == 0] = np.nan
    squares = sum(np.nansum((own - known_mean(own)) ** 2, axis=0) for own in groups)
    return special.stdtrit(dof, 0.975) * np.sqrt(squares / dof * np.sum(1 / counts, axis=0))


class _Selection:
    """Each fold's voxels, with the weights (voxels, bins + 1) that average them by depth."""

    def __init__(self, data: EyeResponses, bins: int, least_z: float) -> None:
        self._data, self._least_z = data, least_z
        place = np.clip(np.floor(data.depth * bins), 0, bins - 1)
        inside = [place[:, None] == np.arange(bins), np.ones((len(place), 1), bool)]
        self._inside = np.hstack(inside).astype(np.float32)
        self._common: dict[Fold, Array] = {}

    def of(self, fold: Fold) -> tuple[Array, Array, Array]:
        """The voxels, their weights, and their count in each column."""
        chosen = self._data.responsive(fold, self._least_z)
        counts = self._inside[chosen].sum(axis=0)
        return chosen, self._inside[chosen] / np.maximum(counts, 1), counts

    def common(self, tasks: Sequence[str]) -> Array:
        """Each run's mean response (runs, bins + 1), in the folds that ``tasks`` make."""
        found = np.empty((len(tasks), self._inside.shape[1]))
        for fold in make_folds(tasks):
            if fold not in self._common:
                chosen, weights, counts = self.of(fold)
                means = self._data.common[np.ix_(np.array(fold), chosen)] @ weights
                self._common[fold] = np.where(counts > 0, means, np.nan)
            found[list(fold)] = self._common[fold]
        return found


def _eye_effects(data: EyeResponses, selection: _Selection, fold: Fold, signs: Array) -> Array:
    """Preferred minus other eye (labellings, held-out runs, bins + 1), learnt anew for each."""
    chosen, weights, counts = selection.of(fold)
    training = signs.astype(np.float32)
    training[:, list(fold)] = 0
    total = np.zeros((len(signs), len(fold), len(counts)))
    step = max(_CHUNK_VALUES // len(signs), 1)
    for start in range(0, len(chosen), step):
        difference = data.difference[:, chosen[start : start + step]]
        preferred = np.sign(training @ difference)
        for place, run in enumerate(fold):
            total[:, place] += preferred @ (
                difference[run, :, None] * weights[start : start + step]
            )
    own = signs[:, list(fold), None]
    return np.where((own != 0) & (counts > 0), own * total, np.nan)


def measure_profiles(
    data: EyeResponses,
    *,
    attended: str,
    bins: int,
    least_z: float,
    permutations: int,
    rng: np.random.Generator,
) -> Profiles:
    """Folds share training runs, so each relabelling goes through the whole procedure."""
    tasks, folds, selection = data.tasks, make_folds(data.tasks), _Selection(data, bins, least_z)
    voxels = np.mean([selection.of(fold)[2] for fold in folds], axis=0)
    if not voxels[-1]:
        raise Unworkable(
            f"No voxel responds to the stimulus with |z| above {least_z:g}.",
            "Check the events' timing and the region, or lower eye_profiles.least_z in the recipe.",
        )
    signs = labellings(eye_swaps(len(tasks), permutations, rng))
    eye = np.empty((len(signs), len(tasks), bins + 1))
    for fold in folds:
        eye[:, list(fold)] = _eye_effects(data, selection, fold, signs)
    attention = {}
    for other in sorted(set(tasks) - {attended}) if attended in tasks and data.has_rest else ():
        orders = [list(tasks), *task_orders(tasks, attended, other, permutations, rng)]
        responses = np.array([selection.common(order) for order in orders])
        attention[other] = Attention(np.array(orders), responses)
    return Profiles(tasks, voxels, selection.common(tasks), eye, attended, attention)
