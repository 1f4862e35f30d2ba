"""One response a trial, and the set of trials that every analysis of position takes."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.glm.design import Design
from bids_stereo.analysis.glm.noise import without
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_MOST_INFLATION = 100  # of an estimate's variance by its neighbours


@dataclass(frozen=True, eq=False)
class TrialSet:
    """A region's trials, in order of run and onset. Positions are in scene units."""

    responses: Array  # (trials, voxels), finite, in SDs of each run's series
    run: Array  # (trials,) from 0, with no number left out
    z: Array  # (trials,) positive toward the viewer
    x: Array | None  # (trials,) rightwards; None unless every trial has one
    chosen: Array  # (runs, voxels) bool: what the fold that tests a run uses; blind to positions

    @property
    def runs(self) -> int:
        return len(self.chosen)


def window_readout(since_s: Array, window_s: tuple[float, float], tr_s: float) -> Array:
    """Weights (trials, time) that average the volumes in each trial's window.

    ``since_s`` is (time, trials). A window that holds no volume takes the one nearest to its
    middle. One that would need a volume from outside the run gets NaN.
    """
    start_s, end_s = window_s
    after_s = np.vstack([since_s[0] - tr_s, since_s, since_s[-1] + tr_s]).round(6).T
    inside = (after_s >= start_s) & (after_s < end_s)
    nearest = np.abs(after_s - (start_s + end_s) / 2).argmin(axis=1)
    inside[np.arange(len(inside)), nearest] = True
    weights = inside[:, 1:-1] / inside.sum(axis=1, keepdims=True)
    weights[inside[:, 0] | inside[:, -1]] = np.nan
    return weights


def glm_readout(design: Design) -> Array:
    """Least-squares weights (trials, time), scaled to give the height of each trial's response.

    A trial with too little of its response in the run gets NaN.
    """
    responses = design.responses()
    responses = responses / np.abs(responses).max()
    nuisance = np.hstack([design.nuisance, responses[:, ~design.has_pattern]])
    nuisance = nuisance[:, np.abs(nuisance).max(axis=0) > 0]
    own = without(np.linalg.qr(nuisance)[0], responses[:, design.has_pattern])
    sizes = np.linalg.svd(own / np.linalg.norm(own, axis=0), compute_uv=False)
    crowded = own.shape[1] + nuisance.shape[1] > len(own)
    if crowded or np.mean(1 / np.maximum(sizes, 1e-9) ** 2) > _MOST_INFLATION:
        raise Unworkable(
            "The trials come too fast to be estimated one by one.",
            'Set trials.method = "window" in the recipe.',
        )
    weights = np.full(responses.T.shape, np.nan)
    weights[design.has_pattern] = np.linalg.pinv(own)
    return weights


def trial_responses(series: Array, nuisance: Array, readout: Array) -> Array:
    """Responses (trials, units) from a series (time, units), z-scored after losing its nuisance.

    Units with gaps or without variance are NaN.
    """
    basis = np.linalg.qr(nuisance)[0].astype(series.dtype)
    varies = np.ptp(series, axis=0) > 0
    clean = without(basis, np.where(varies, series - series.mean(axis=0), 0))
    return readout.astype(series.dtype) @ clean / np.where(varies, clean.std(axis=0), np.nan)
