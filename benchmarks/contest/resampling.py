"""Resampling: the time of one Lanczos interpolation, and its RMS error.

On the slab, the true motion and field are applied to an image of waves, whose value is known
between the voxels too. A real run is moved and moved back. Errors are in percent of the true
image's standard deviation, away from the faces, and on the same volumes for every engine.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.contest.files import timed_programs, timed_with_files
from benchmarks.contest.frame import BUILTIN, Entry, Setting, Slab, Timing, installed
from bids_stereo.core.space import Array, PhaseEncoding, Volume
from bids_stereo.engines import registry
from bids_stereo.engines.contracts import ResampleEngine
from bids_stereo.io.images import read_series
from bids_stereo.preproc.rigid import rigid_matrix

_PEER_VOLUMES = 4
_WAVES, _MAX_CYCLES_PER_VOXEL = 12, 0.25
_MARGIN_VOXELS = 4  # Nearer to a face, the engines' rules for missing taps differ.


def race(setting: Setting) -> list[Entry]:
    engines = dict(installed("resampling", registry.RESAMPLE))
    entries = _race_on_slab(setting.slab, engines)
    if folder := setting.public("siemens-session"):
        entries += _race_there_and_back(read_series(folder / "bold.nii.gz"), engines)
    return entries


def _resample(
    name: str,
    engine: ResampleEngine,
    series: Volume,
    moves: Array,
    field: tuple[Array | None, PhaseEncoding | None] = (None, None),
) -> tuple[Volume, Timing]:
    def work(part: Volume) -> Volume:
        return engine.resample(part, series.grid, moves[: part.data.shape[3]], *field)

    if name != BUILTIN:
        return timed_programs(partial(work, series.like(series.data[..., :_PEER_VOLUMES])))
    work(series.like(series.data[..., :1]))  # Compiles.
    return timed_with_files(series, work, lambda image: image)


def _entry(data: str, name: str, timing: Timing, found: Volume, truth: Array) -> Entry:
    """``truth`` has the first volumes, and is NaN where it is not scored."""
    scored = np.isfinite(truth)
    difference = found.data[..., : truth.shape[3]][scored] - truth[scored]
    error = float(100 * np.sqrt(np.mean(difference**2)) / truth[scored].std())
    return Entry("resampling", data, name, timing, error, "%", found.data.shape[3], "volume")


def _waves() -> Callable[[Array], Array]:
    """An image as a function of voxel indices (..., 3), with about an EPI's mean and contrast."""
    rng = np.random.default_rng(0)
    cycles = rng.uniform(-_MAX_CYCLES_PER_VOXEL, _MAX_CYCLES_PER_VOXEL, (3, _WAVES))
    phases = rng.uniform(size=_WAVES)
    return lambda voxels: 1000 + 100 * np.cos(2 * np.pi * (voxels @ cycles + phases)).sum(axis=-1)


def _race_on_slab(slab: Slab, engines: dict[str, ResampleEngine]) -> list[Entry]:
    grid, encoding, image = slab.series.grid, slab.encoding, _waves()
    poses = slab.truth.head_to_scanner(slab.bold)
    # Shuffled, because the run's first volumes, which the peers get, have hardly moved.
    moves = np.random.default_rng(0).permutation(poses[1:] @ np.linalg.inv(poses[0]))
    moves = np.concatenate([moves, [np.eye(4)]])
    field_hz, brain = slab.field_and_brain(slab.bold)
    voxels, shift = np.moveaxis(np.indices(grid.shape), 0, -1), field_hz * encoding.voxels_per_hz
    truth = np.full((*grid.shape, _PEER_VOLUMES), np.nan)
    for t, move in enumerate(moves[:_PEER_VOLUMES]):
        matrix = np.linalg.inv(grid.affine) @ move @ grid.affine
        at = voxels[brain] @ matrix[:3, :3].T + matrix[:3, 3]
        at[:, encoding.axis] += shift[brain]
        slopes = np.stack(np.gradient(shift), axis=-1)[brain]
        jacobian = 1 + slopes @ np.linalg.inv(matrix)[:3, encoding.axis]
        inside = (np.minimum(at, np.array(grid.shape) - 1 - at) >= _MARGIN_VOXELS).all(axis=1)
        truth[brain, t] = np.where(inside, image(at) * jacobian, np.nan)
    volume = image(voxels).astype(np.float32)[..., None]
    series = Volume(np.broadcast_to(volume, (*grid.shape, len(moves))), grid.affine)
    entries = []
    for name, engine in engines.items():
        found, timing = _resample(name, engine, series, moves, (field_hz, encoding))
        entries.append(_entry("slab, with its field", name, timing, found, truth))
    return entries


def _race_there_and_back(real: Volume, engines: dict[str, ResampleEngine]) -> list[Entry]:
    """The way there is timed."""
    steps = np.random.default_rng(0).uniform(-1, 1, (real.data.shape[3], 6))
    steps *= [1.5, 1.5, 1.5, 0.01, 0.01, 0.01]
    moves = np.array([rigid_matrix(step, real.grid.center_mm) for step in steps])
    inner = (slice(_MARGIN_VOXELS + 1, -_MARGIN_VOXELS - 1),) * 3
    truth = np.full((*real.grid.shape, _PEER_VOLUMES), np.nan)
    truth[inner] = real.data[inner][..., :_PEER_VOLUMES]
    entries = []
    for name, engine in engines.items():
        there, timing = _resample(name, engine, real, moves)
        back, _ = _resample(name, engine, there, np.linalg.inv(moves))
        entries.append(_entry("siemens-session, there and back", name, timing, back, truth))
    return entries
