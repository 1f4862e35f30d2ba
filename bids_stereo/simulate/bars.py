"""Bars that sweep a round screen in eight directions, and how much of a Gaussian each covers."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

from bids_stereo.core.space import Array

RADIUS_DEG = 8.0
WIDTH_DEG = 2.0
PIXELS = 80
STEPS = 12
BARS = 4 * STEPS  # opposite sweeps show the same bars
BLANK = -1
FIRST_BLANK_FRAMES, BLANK_FRAMES = 4, 5
# Of the movement, anticlockwise from rightwards. A blank follows each pair.
DIRECTIONS_DEG = ((0, 135), (270, 45), (180, 315), (90, 225))
EDGES_DEG = np.linspace(-RADIUS_DEG, RADIUS_DEG, PIXELS + 1)
CENTERS_DEG = (EDGES_DEG[:-1] + EDGES_DEG[1:]) / 2
SIZE_STEP = 1.08


def sequence() -> Array:
    """Which bar each frame (120,) shows, or ``BLANK``."""
    shown = [BLANK] * FIRST_BLANK_FRAMES
    for pair in DIRECTIONS_DEG:
        for direction in pair:
            first = direction % 180 // 45 * STEPS
            shown += range(first, first + STEPS)[:: 1 if direction < 180 else -1]
        shown += [BLANK] * BLANK_FRAMES
    return np.array(shown)


def bar_images() -> Array:
    """The share of each pixel that each bar covers, (x rightwards, y upwards, BARS)."""
    x, y = CENTERS_DEG[:, None, None], CENTERS_DEG[None, :, None]
    angles = np.repeat(np.radians([0, 45, 90, 135]), STEPS)
    offsets_deg = np.tile(np.linspace(-1, 1, STEPS) * (RADIUS_DEG - WIDTH_DEG / 2), 4)
    across_deg = np.abs(x * np.cos(angles) + y * np.sin(angles) - offsets_deg)
    outside_deg = np.maximum(across_deg - WIDTH_DEG / 2, np.hypot(x, y) - RADIUS_DEG)
    return np.clip(0.5 - outside_deg * PIXELS / (2 * RADIUS_DEG), 0, 1).astype(np.float32)


def frames() -> Array:
    """The apertures (x, y, 120) of a whole run."""
    shown = sequence()
    return bar_images()[..., shown] * (shown != BLANK)


class Coverage:
    """The share of a Gaussian's volume under each bar, from a table over size and place."""

    def __init__(
        self,
        smallest_deg: float,
        largest_deg: float,
        images: Array | None = None,
        edges_deg: Array = EDGES_DEG,
        places_deg: Array = CENTERS_DEG,
    ) -> None:
        """``images`` (x, y, bars) have pixel edges ``edges_deg``; fields lie among the places."""
        step = np.log(SIZE_STEP)
        sizes = np.arange(np.log(smallest_deg) - step, np.log(largest_deg) + 2 * step, step)
        images = bar_images() if images is None else images
        table = np.empty((len(sizes), *[len(places_deg)] * 2, images.shape[2]), np.float32)
        for index, sigma_deg in enumerate(np.exp(sizes)):
            share = np.diff(ndtr((edges_deg - places_deg[:, None]) / sigma_deg))
            table[index] = share @ np.tensordot(share, images, 1)
        self._table = RegularGridInterpolator((sizes, places_deg, places_deg), table)

    def of(self, x_deg: Array, y_deg: Array, sigma_deg: Array) -> Array:
        """Shares (n, bars) of the fields (n,)."""
        return self._table((np.log(sigma_deg), x_deg, y_deg)).astype(np.float32)
