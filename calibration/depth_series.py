"""Runs in the design of Henderson et al. (2019), through the product's window and selection.

The noise is shared between voxels, correlated in time and drifting. Every voxel also responds to
all trials alike, with a gain that varies from trial to trial.
"""

import numpy as np
from scipy.signal import lfilter

from bids_stereo.analysis.depth.selection import choose_in_folds
from bids_stereo.analysis.depth.trials import TrialSet, trial_responses, window_readout
from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import TrialResponses
from bids_stereo.core.space import Array

VOLUMES, TR_S = 150, 2.0
DEPTHS = np.linspace(-1.5, 1.5, 6).round(1)
WEAK_SIGNAL = "tuning to each axis with an SD over trials of a twentieth of the noise's."
_WEAK = 0.05


def _grid(run: int) -> tuple[Array, Array]:
    """x and z (36,): alternate rows are staggered, and alternate runs mirrored."""
    x = np.linspace(-2, 2, 12).round(2).reshape(6, 2).T[np.arange(6) % 2]
    return (-1) ** run * x.ravel(), np.repeat(DEPTHS, 6)


def _tuning(rng: np.random.Generator, places: Array, voxels: int) -> Array:
    """Mixtures (trials, voxels) of 20 Gaussian populations, with an SD of 1 over trials."""
    centres, widths = rng.uniform(-2.5, 2.5, 20), rng.uniform(0.4, 1.0, 20)
    mixed = np.exp(-0.5 * ((places[:, None] - centres) / widths) ** 2) @ rng.normal(
        size=(20, voxels)
    )
    return (mixed - mixed.mean(axis=0)) / mixed.std(axis=0).mean()


def _noise(rng: np.random.Generator, loadings: Array) -> Array:
    own = lfilter([1], [1, -0.3], rng.normal(size=(VOLUMES, loadings.shape[1])), axis=0)
    shared = lfilter([0.6], [1, -0.8], rng.normal(size=(VOLUMES, len(loadings))), axis=0)
    drift = np.outer(np.linspace(-1, 1, VOLUMES), rng.normal(size=loadings.shape[1]))
    return 0.8 * own + 0.55 * shared @ loadings + drift


def make_trials(
    seed: int, *, runs: int = 8, voxels: int = 100, z_signal: float = 0.0, x_signal: float = 0.0
) -> TrialSet:
    """The signals are in SDs of the noise. Each fold chooses ``voxels`` among a fifth more."""
    rng, count = np.random.default_rng([seed, 2019]), voxels + voxels // 5
    x, z = np.concatenate([rng.permutation(_grid(run), axis=1) for run in range(runs)], axis=1)
    neural = z_signal * _tuning(rng, z, count) + x_signal * _tuning(rng, x, count)
    neural += np.outer(rng.normal(1, 0.3, len(z)), rng.uniform(0, 1.5, count))
    loadings = rng.normal(size=(8, count)) / np.sqrt(8)
    responses, fits = [], []
    for own in np.split(neural, runs):
        gaps_s = rng.permutation(np.linspace(4.5, 8, 45))
        onsets_s = (2 + np.cumsum(gaps_s) - gaps_s)[np.sort(rng.choice(45, 36, replace=False))]
        events = Events(tuple(onsets_s), (3.0,) * 36, {})
        design = make_design(events, ["trial"] * 36, volumes=VOLUMES, tr_s=TR_S)
        shapes = design.responses(0.5)
        series = 100 + shapes / shapes.max() @ own + _noise(rng, loadings)
        readout = window_readout(design.since_s, TrialResponses().window_s, TR_S)
        responses.append(trial_responses(series, design.nuisance, readout))
        fits.append(fit_series(series, design, "ols")[1])
    response, variation = np.array([(fit.response, fit.variation) for fit in fits]).swapaxes(0, 1)
    chosen = choose_in_folds(response, variation, voxels)
    return TrialSet(np.vstack(responses), np.repeat(np.arange(runs), 36), z, x, chosen)


def data_set(seed: int, weak: bool) -> TrialSet:
    return make_trials(seed, z_signal=_WEAK * weak, x_signal=_WEAK * weak)
