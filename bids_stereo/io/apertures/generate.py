"""Bar sweeps (de Hollander et al., 2021), and wedges and rings (Alvarez et al., 2021).

A shape is the distance in degrees by which each pixel lies inside it, so that a pixel on its edge
takes the share that is covered.
"""

import math
from collections.abc import Iterator

import numpy as np

from bids_stereo.core.recipe import Bars, Cycles, Ring, Wedge
from bids_stereo.core.space import Array
from bids_stereo.io.apertures.model import MOST_PIXELS, Shapes


def _phase(motion: Cycles, time_s: float) -> float | None:
    """The share of the present cycle that has passed; None while the shape is not shown."""
    cycles = (time_s - motion.onset_s) / motion.cycle_s
    return cycles % 1 if 0 <= cycles < motion.cycles else None


def _bar(bars: Bars, x: Array, y: Array, field: Array, time_s: float) -> Iterator[Array]:
    """``field`` is the diameter of a circle, or the width and height of a rectangle."""
    sweeps = zip(bars.onsets_s, bars.directions_deg, strict=True)
    onset_s, direction = max((s for s in sweeps if s[0] <= time_s), default=(-math.inf, 0))
    if (phase := (time_s - onset_s) / bars.sweep_s) < 1:
        along = -np.array([math.sin(math.radians(direction)), math.cos(math.radians(direction))])
        across_deg = field[0] if len(field) == 1 else np.abs(along) @ field
        middle = (phase - 0.5) * (bars.travel_deg or across_deg + bars.width_deg)
        yield bars.width_deg / 2 - np.abs(along[0] * x + along[1] * y - middle)


def _wedge(wedge: Wedge, x: Array, y: Array, time_s: float, frame_s: float) -> Iterator[Array]:
    if (phase := _phase(wedge, time_s)) is not None:
        turned = 360 * (phase - frame_s / 2 / wedge.cycle_s)
        middle = math.radians(wedge.start_deg + turned * (-1) ** (wedge.direction == "clockwise"))
        apart = np.abs(np.angle((x + 1j * y) * np.exp(-1j * middle)))
        within = np.maximum(math.radians(wedge.width_deg) / 2 - apart, -np.pi / 2)
        yield np.hypot(x, y) * np.sin(within)


def _ring(ring: Ring, radii: Array, limits: tuple[float, float], time_s: float) -> Iterator[Array]:
    if (phase := _phase(ring, time_s)) is not None:
        start, end = limits if ring.direction == "expanding" else limits[::-1]
        yield ring.width_deg / 2 - np.abs(radii - (start + phase * (end - start)))


def generate(shapes: Shapes, extent_deg: tuple[float, float], frame_s: float) -> Array:
    """Frames (x, y, frames) from time 0, with bars and rings where they are in mid-frame."""
    pixel_deg = max(extent_deg) / MOST_PIXELS
    counts = [max(round(side / pixel_deg), 1) for side in extent_deg]
    x, y = (((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(counts, extent_deg, strict=True))
    x = x[:, None]
    radii = np.hypot(x, y)
    field = np.array([min(extent_deg)] if shapes.circular else extent_deg)
    edge_deg = float(np.linalg.norm(field)) / 2
    visible = edge_deg - radii if shapes.circular else np.full_like(radii, np.inf)
    if shapes.hole_deg:
        visible = np.minimum(visible, radii - shapes.hole_deg)
    frames = np.zeros((*counts, math.ceil(round(shapes.duration_s / frame_s, 6))), np.float32)
    for index in range(frames.shape[2]):
        time_s = (index + 0.5) * frame_s
        shown = list(_bar(shapes.bars, x, y, field, time_s)) if shapes.bars else []
        for wedge in shapes.wedges:
            shown += _wedge(wedge, x, y, time_s, frame_s)
        for ring in shapes.rings:
            shown += _ring(ring, radii, (shapes.hole_deg, edge_deg), time_s)
        if shown:
            inside = np.minimum(np.max(shown, axis=0), visible)
            frames[..., index] = np.clip(0.5 + inside / pixel_deg, 0, 1)
    return frames
