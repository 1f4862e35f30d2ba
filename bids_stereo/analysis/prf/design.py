"""From apertures to series, in the few dimensions that any field's response can reach.

Convolution and the removal of nuisance are linear, so they are applied once to the frames. A
prediction is then a sum over pixels, and a Gaussian splits that sum into two matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from bids_stereo.analysis.prf.pooling import Images, Pyramid
from bids_stereo.analysis.prf.response import step_response
from bids_stereo.analysis.prf.types import Hrf, PrfRun
from bids_stereo.core.apertures import Apertures
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_MOST_PIXELS = 128  # along a side; finer frames are averaged down
_DROPPED_POWER = 1e-6  # the share of the pixels' responses that a design may leave out


@dataclass(frozen=True, eq=False)
class Screen:
    """The distinct frames of the runs that share a grid of pixels."""

    frames: Images
    overlap: Array  # (distinct, distinct): the frames' inner products
    shown: dict[int, Array]  # by the run's place: which distinct frame each of its frames is


@dataclass(frozen=True, eq=False)
class Block:
    """One screen's part of a design."""

    screen: Screen
    basis: Array  # (time of its runs, dimensions), orthonormal and free of nuisance
    mixing: Array  # (distinct, dimensions) float32: the response to each frame
    mixed: Pyramid  # the response to each pixel, an image for each dimension


def _averaging(count: int) -> Array:
    """Weights (fewer, count) that average pixels by area."""
    fewer = min(count, _MOST_PIXELS)
    covered = np.clip(np.linspace(0, count, fewer + 1)[:, None] - np.arange(count), 0, 1)
    return (np.diff(covered, axis=0) * fewer / count).astype(np.float32)


def _coarse_frames(apertures: Apertures) -> Array:
    """(frames, x, y), with at most _MOST_PIXELS a side."""
    frames = np.asarray(apertures.frames, np.float32)
    if max(frames.shape[:2]) > _MOST_PIXELS:
        across = np.tensordot(_averaging(frames.shape[0]), frames, 1)
        frames = _averaging(frames.shape[1]) @ across
    return np.ascontiguousarray(np.moveaxis(frames, 2, 0))


def _screen(members: dict[int, Apertures]) -> Screen:
    known: dict[bytes, int] = {}
    places = {}
    for apertures in dict.fromkeys(members.values()):
        coarse = _coarse_frames(apertures)
        places[apertures] = np.array([known.setdefault(f.tobytes(), len(known)) for f in coarse])
    flat = np.frombuffer(b"".join(known), np.float32).reshape(len(known), -1)
    if not np.isfinite(flat).all():
        raise Unworkable("The apertures hold values that are not numbers.", "Use 0 for blank.")
    shape, extent_deg = coarse.shape[1:], apertures.extent_deg
    pixel_deg = float(extent_deg[0] / shape[0]), float(extent_deg[1] / shape[1])
    exact = flat.astype(float)
    return Screen(
        # The compressive model magnifies a Gaussian's tail, so it gets all that float32 can hold.
        Images(np.ascontiguousarray(flat.T).reshape(*shape, -1), pixel_deg, reach=7.7),
        exact @ exact.T,
        {place: places[apertures] for place, apertures in members.items()},
    )


@lru_cache(maxsize=2)
def _screens(every: tuple[Apertures, ...]) -> tuple[Screen, ...]:
    grids: dict[tuple[float, ...], dict[int, Apertures]] = {}
    for place, apertures in enumerate(every):
        grid = (*apertures.frames.shape[:2], *apertures.extent_deg)
        grids.setdefault(grid, {})[place] = apertures
    return tuple(_screen(members) for members in grids.values())


def screens_of(runs: Sequence[PrfRun]) -> tuple[Screen, ...]:
    return _screens(tuple(run.apertures for run in runs))


def frame_responses(run: PrfRun, hrf: Hrf | None, shown: Array, distinct: int) -> Array:
    """(time, distinct): the response to each distinct frame, at every showing of it."""
    edges_s = run.apertures.onset_s + np.arange(len(shown) + 1) * run.apertures.frame_s
    since_s = np.asarray(run.times_s, float)[:, None] - edges_s
    # A row that falls on a frame's start, give or take rounding, sees that frame.
    steps = (since_s > -1e-6).astype(float) if hrf is None else step_response(hrf, since_s)
    each = np.arange(len(shown))
    showings = sparse.csr_array((np.ones(len(shown)), (shown, each)), (distinct, len(shown)))
    return (showings @ -np.diff(steps, axis=1).T).T


def span(columns: Array) -> Array:
    """An orthonormal basis (time, rank) of columns that may be empty or depend on each other."""
    columns = np.asarray(columns, float)
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return left[:, values > 1e-7]


def without(basis: Array, series: Array) -> Array:
    return series - basis @ (basis.T @ series)


class Design:
    """What some runs and a haemodynamic response make of each pixel."""

    def __init__(self, runs: Sequence[PrfRun], hrf: Hrf | None, linear: bool = True) -> None:
        self.runs = runs
        self.nuisance = [span(run.nuisance) for run in runs]
        self.blocks = [self._block(screen, hrf, linear) for screen in screens_of(runs)]
        if not any(block.mixing.size for block in self.blocks):
            raise Unworkable(
                "The apertures show nothing that changes during the volumes that count.",
                "Check their values, frame duration and onset.",
            )

    def _block(self, screen: Screen, hrf: Hrf | None, linear: bool) -> Block:
        distinct = len(screen.overlap)
        responses = np.vstack(
            [
                without(self.nuisance[at], frame_responses(self.runs[at], hrf, shown, distinct))
                for at, shown in screen.shown.items()
            ]
        )
        basis, mixing = np.linalg.qr(responses)
        # An exponent takes the responses out of the span of the pixels, but not of the frames.
        overlap = screen.overlap if linear else np.diag(np.diag(screen.overlap))
        power, axes = np.linalg.eigh(mixing @ overlap @ mixing.T)
        axes = axes[:, np.cumsum(power) > max(_DROPPED_POWER * power.sum(), 1e-12)]
        mixing = (mixing.T @ axes).astype(np.float32)
        mixed = Images(np.tensordot(screen.frames.values, mixing, 1), screen.frames.pixel_deg)
        return Block(screen, basis @ axes, mixing, Pyramid(mixed))

    def cleaned(self, units: Array) -> list[Array]:
        """Each run's series (time, units), less its nuisance."""
        return [
            without(basis, run.series[:, units].astype(float))
            for run, basis in zip(self.runs, self.nuisance, strict=True)
        ]

    def reduced(self, series: Sequence[Array]) -> Array:
        """Each run's series (time, units) as (units, dimensions)."""
        return np.hstack(
            [np.vstack([series[at] for at in b.screen.shown]).T @ b.basis for b in self.blocks]
        )

    def expanded(self, reduced: Array) -> list[Array]:
        """The inverse of ``reduced``, for predictions."""
        series, column = {}, 0
        for block in self.blocks:
            width, row = block.basis.shape[1], 0
            for at in block.screen.shown:
                rows = block.basis[row : row + len(self.runs[at].times_s)]
                series[at] = rows @ reduced[:, column : column + width].T
                row += len(rows)
            column += width
        return [series[at] for at in range(len(self.runs))]
