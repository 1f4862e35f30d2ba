"""The GLM: one contrast's effect and z in every leave-one-run-out fold, against nilearn.

Both get the same series in memory, events, HRF, drifts and confounds, and model AR(1) noise. The
time covers designs, fits and folds; ours also makes a pattern for each trial. The error is the
root mean square of the first fold's effect less the truth, in percent signal change. The true
responses are made with nilearn's regressors.

- slab: six runs of 66 volumes with the slab's events, on an even subset of its tissue voxels. Each
  voxel has its mean in the slab, a known response, thermal noise and its own AR(1) noise.
- haxby-slice: the twelve real runs, which have no truth, so a known response to a further
  condition is added to them, and that condition is the contrast.
"""

import operator
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import (
    FirstLevelModel,
    compute_regressor,
    make_first_level_design_matrix,
    mean_scaling,
    run_glm,
)

from benchmarks.contest.frame import BUILTIN, Entry, Setting, Slab, timed
from bids_stereo.analysis.glm.contrasts import contrast
from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Glm
from bids_stereo.core.space import Array
from bids_stereo.io.images import read_series, read_volume

SLAB_RUNS, SLAB_VOXELS = 6, 100_000
_HIGH_PASS_S = 128.0

Maps = list[tuple[Array, Array]]  # each fold's effect and z


@dataclass(frozen=True)
class Run:
    series: Array  # (time, voxels)
    events: pd.DataFrame
    confounds: pd.DataFrame | None


@dataclass(frozen=True)
class Session:
    runs: list[Run]
    tr_s: float
    weights: dict[str, float]
    truth: Array  # (voxels,) the contrast, in percent of each voxel's mean

    def on(self, design: pd.DataFrame) -> Array:
        return np.array([self.weights.get(name, 0.0) for name in design.columns])


def _folds(items: list) -> list[list]:
    return [items[:left] + items[left + 1 :] for left in range(len(items))]


def _response(events: pd.DataFrame, volumes: int, tr_s: float) -> Array:
    """About its mean, so that a voxel's mean stays the base of its percentages."""
    timing = np.array([events.onset, events.duration, np.ones(len(events))])
    response = compute_regressor(timing, "spm", np.arange(volumes) * tr_s)[0]
    return response - response.mean()


def _slab_session(slab: Slab, rng: np.random.Generator) -> Session:
    image = slab.series.data.mean(axis=3)
    brain = image[image > np.percentile(image, 90) / 2]
    mean = brain[np.linspace(0, len(brain) - 1, min(SLAB_VOXELS, len(brain))).astype(int)]
    events = pd.read_csv(next(slab.bold.parent.glob("*_events.tsv")), sep="\t")
    names, volumes, tr_s = sorted(set(events.trial_type)), slab.series.data.shape[3], 3.0
    effects = 2 + 0.5 * rng.standard_normal((len(names), len(mean)))
    rho = rng.uniform(0.2, 0.7, len(mean))
    runs = []
    for _ in range(SLAB_RUNS):
        own = events[["onset", "duration"]].assign(trial_type=rng.permutation(events.trial_type))
        task = np.hstack([_response(own[own.trial_type == name], volumes, tr_s) for name in names])
        slow, thermal = rng.standard_normal((2, volumes, len(mean)), np.float32)
        for t in range(1, volumes):
            slow[t] = rho * slow[t - 1] + np.sqrt(1 - rho**2) * slow[t]
        series = mean * (1 + (task @ effects + 2 * slow) / 100) + 0.02 * np.median(mean) * thermal
        runs.append(Run(series.astype(np.float32), own, None))
    return Session(runs, tr_s, {names[0]: 1, names[-1]: -1}, effects[0] - effects[-1])


def _haxby_session(folder: Path, rng: np.random.Generator) -> Session:
    mask, tr_s = read_volume(folder / "mask.nii.gz").data > 0, 2.5
    truth, runs = rng.standard_normal(mask.sum()), []
    for bold in sorted(folder.glob("run-*_bold.nii.gz")):
        stem, series = bold.name.split("_")[0], read_series(bold).data[mask].T
        onsets_s = 10 + 45 * np.arange(6) + rng.uniform(0, 25, 6)
        added = pd.DataFrame({"onset": onsets_s, "duration": 10.0, "trial_type": "added"})
        series = series + series.mean(axis=0) * _response(added, len(series), tr_s) * truth / 100
        events = pd.concat([pd.read_csv(folder / f"{stem}_events.tsv", sep="\t"), added])
        motion = pd.DataFrame(np.loadtxt(folder / f"{stem}_motion.txt")).add_prefix("motion_")
        runs.append(Run(series.astype(np.float32), events[list(added)], motion))
    return Session(runs, tr_s, {"added": 1}, truth)


def _builtin(session: Session) -> Maps:
    fits = []
    for run in session.runs:
        given = {} if run.confounds is None else run.confounds
        design = make_design(
            Events(tuple(run.events.onset), tuple(run.events.duration), {}),
            tuple(run.events.trial_type),
            volumes=len(run.series),
            tr_s=session.tr_s,
            high_pass_s=_HIGH_PASS_S,
            confounds={name: values.to_numpy() for name, values in given.items()},
        )
        fits.append(fit_series(run.series, design, "ar1", Glm().delay_limit_s)[0])
    return [(own.effect, own.z) for own in (contrast(f, session.weights) for f in _folds(fits))]


def _design(run: Run, tr_s: float) -> pd.DataFrame:
    times_s = np.arange(len(run.series)) * tr_s
    return make_first_level_design_matrix(
        times_s, run.events, "spm", high_pass=1 / _HIGH_PASS_S, add_regs=run.confounds
    )


def _nilearn_once(session: Session) -> Maps:
    """Its fastest way: each run is fitted once. One job; its matrix products use the threads."""
    by_run = []
    for run in session.runs:
        design = _design(run, session.tr_s)
        fitted = run_glm(mean_scaling(run.series)[0], design.to_numpy())
        by_run.append(compute_contrast(*fitted, session.on(design), "t"))
    sums = [reduce(operator.add, fold) for fold in _folds(by_run)]
    return [(own.effect_size() / (len(by_run) - 1), own.z_score()) for own in sums]


def _nilearn_refitted(session: Session) -> Maps:
    """The usual way, for the first fold alone: the others cost the same."""
    runs = session.runs[1:]

    def image(values: Array) -> nib.Nifti1Image:
        return nib.Nifti1Image(values.reshape(10, -1, 1, *values.shape[1:]), np.eye(4))

    designs = [_design(run, session.tr_s) for run in runs]
    model = FirstLevelModel(mask_img=image(np.ones(len(session.truth), np.uint8)))
    model.fit([image(run.series.T) for run in runs], design_matrices=designs)
    maps = model.compute_contrast([session.on(design) for design in designs], output_type="all")
    return [(maps["effect_size"].get_fdata().ravel(), maps["z_score"].get_fdata().ravel())]


def _entries(data: str, session: Session) -> Iterator[Entry]:
    few = [Run(run.series[:, :20], run.events, run.confounds) for run in session.runs[:3]]
    engines = {
        BUILTIN: _builtin,
        "nilearn, run_glm once a run": _nilearn_once,
        "nilearn, FirstLevelModel a fold": _nilearn_refitted,
    }
    for name, engine in engines.items():
        with warnings.catch_warnings(action="ignore"):
            engine(Session(few, session.tr_s, session.weights, session.truth[:20]))
            maps, timing = timed(lambda engine=engine: engine(session))
        error = np.sqrt(np.mean((maps[0][0] - session.truth) ** 2))
        yield Entry("glm", data, name, timing, float(error), "% signal", len(maps), "fold")


def race(setting: Setting) -> list[Entry]:
    rng = np.random.default_rng(0)
    session = _slab_session(setting.slab, rng)
    entries = list(_entries(f"slab, {SLAB_RUNS} runs of {len(session.truth):,} voxels", session))
    if folder := setting.public("haxby-slice"):
        entries += _entries("haxby-slice", _haxby_session(folder, rng))
    return entries
