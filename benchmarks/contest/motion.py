"""Head motion: the time to estimate it, and the RMS error of the tissue's place.

The peers' programs also write an aligned series, which the pipeline has no use for. So the built-in
engine has a second row, in which it does the same.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from benchmarks.contest.files import timed_programs, timed_with_files
from benchmarks.contest.frame import BUILTIN, Entry, Setting, Slab, installed
from bids_stereo.core.space import Array, Volume
from bids_stereo.engines import registry
from bids_stereo.io.images import read_series
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.motion import Motion, estimate_motion
from bids_stereo.preproc.resample import resample_series
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix

_SLOW = {"ants": 4}  # Volumes of a run, spread over it, for a peer that would take minutes.
_MOVE = np.array([1.5, 1.5, 1.5, 0.015, 0.015, 0.015])  # The largest known move, in mm and radians.
_CROP = 2  # Slices at each face that a known move fills with tissue that was never measured.

Score = Callable[
    [Array, Array], float
]  # of the transforms found for some volumes, and their indices


def race(setting: Setting) -> list[Entry]:
    entries = _race("slab", setting.slab.series, _against_truth(setting.slab), 1)
    if folder := setting.public("siemens-session"):
        series, score = _with_moved_copies(read_series(folder / "bold.nii.gz"))
        entries += _race("siemens-session, with moved copies", series, score, 2)
    return entries


def _race(data: str, series: Volume, score: Score, together: int) -> list[Entry]:
    """A subset keeps groups of ``together`` consecutive volumes whole."""
    every = np.arange(series.data.shape[3])
    _align(series.like(series.data[..., :2]))  # Compiles.
    rows = [
        (BUILTIN, every, *timed_with_files(series, estimate_motion, lambda m: m.reference)),
    ]
    (motion, _), timing = timed_with_files(series, _align, lambda both: both[1])
    rows.append((f"{BUILTIN}, and writing an aligned series", every, motion, timing))
    for name, engine in installed("motion", registry.MOTION):
        if name != BUILTIN:
            groups, count = every.reshape(-1, together), _SLOW.get(name, len(every)) // together
            chosen = groups[np.linspace(0, len(groups) - 1, count).astype(int)].ravel()
            part = series.like(series.data[..., chosen])
            rows.append((name, chosen, *timed_programs(partial(engine.estimate, part, skip=0))))
    return [
        Entry("motion", data, name, cost, score(m.reference_to_volumes, t), "mm", len(t), "volume")
        for name, t, m, cost in rows
    ]


def _align(series: Volume) -> tuple[Motion, Volume]:
    motion = estimate_motion(series)
    return motion, resample_series(series, series.grid, motion.reference_to_volumes, None, None)


def _rms_mm(found: Array, truth: Array, points: Array) -> float:
    errors = [displacement_mm(a, b, points) for a, b in zip(found, truth, strict=True)]
    return float(np.sqrt(np.mean(np.square(errors))))


def _against_truth(slab: Slab) -> Score:
    """Each engine chooses its own reference, so the pose common to all volumes is taken out."""
    poses = slab.truth.head_to_scanner(slab.bold)
    truth = poses @ np.linalg.inv(poses[0])
    points = slab.series.grid.points(slab.field_and_brain(slab.bold)[1])[::101]

    def score(found: Array, volumes: Array) -> float:
        common = np.mean(np.linalg.inv(found) @ truth[volumes], axis=0)
        return _rms_mm(found @ common, truth[volumes], points)

    return score


def _with_moved_copies(real: Volume) -> tuple[Volume, Score]:
    """A real run has no truth, so each volume is followed by a copy that scipy has moved."""
    rng, grid = np.random.default_rng(0), real.grid
    steps = rng.uniform(-1, 1, (real.data.shape[3], 6)) * _MOVE
    moves = np.array([rigid_matrix(step, grid.center_mm) for step in steps])
    data = np.repeat(real.data, 2, axis=3)
    for t, move in enumerate(moves):
        matrix = np.linalg.inv(move @ grid.affine) @ grid.affine
        data[..., 2 * t + 1] = ndimage.affine_transform(real.data[..., t], matrix, mode="nearest")
    affine = grid.affine.copy()
    affine[:3, 3] += _CROP * affine[:3, 2]
    series = Volume(np.asfortranarray(data[:, :, _CROP:-_CROP]), affine)
    points = series.grid.points(head_mask(series.like(series.data[..., 0])))[::11]

    def score(found: Array, volumes: Array) -> float:
        return _rms_mm(found[1::2] @ np.linalg.inv(found[::2]), moves[volumes[::2] // 2], points)

    return series, score
