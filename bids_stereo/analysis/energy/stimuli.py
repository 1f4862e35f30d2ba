"""The left and right images of the checkerboard, disparity and luminance bars.

Images are (y, x) contrasts: -1 is black, 0 grey and 1 white. They wrap around at their edges.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from bids_stereo.core.space import Array

DISPARITY_DEG = {"checkerboard": 0.0, "disparity": 0.2, "luminance": 0.0}
STIMULI = tuple(DISPARITY_DEG)
REVERSING = ("checkerboard", "luminance")  # the contrast inside the bar also takes the other sign
DOT_RADIUS_DEG = 0.12
DOT_COVER = 0.4
_CHECKS = 4  # across the patch

# The images that fill an eye's view: (left, right) outside the bar, and then inside it.
LAYERS = {
    "checkerboard": ("grey", "grey", "checks", "checks"),
    "disparity": ("dots", "other dots", "dots", "displaced dots"),
    "luminance": ("dots", "dots", "white dots", "white dots"),
}


@dataclass(frozen=True)
class Patch:
    """The part of the screen that a population sees, centred on it."""

    pixel_deg: float
    rows: int
    columns: int

    @classmethod
    def around(cls, size_deg: float) -> "Patch":
        """At least 16 pixels to a filter size, and whole pixels in half the disparity."""
        half_deg = DISPARITY_DEG["disparity"] / 2
        pixel_deg = half_deg / max(2, ceil(16 * half_deg / size_deg - 1e-9))
        rows = ceil((9 * size_deg + 0.6) / pixel_deg)
        return cls(pixel_deg, rows, _CHECKS * ceil((8 * size_deg + 1.4) / pixel_deg / _CHECKS))

    @property
    def x_deg(self) -> Array:
        return (np.arange(self.columns) - (self.columns - 1) / 2) * self.pixel_deg

    @property
    def y_deg(self) -> Array:
        return (np.arange(self.rows) - (self.rows - 1) / 2) * self.pixel_deg

    def pixels(self, length_deg: float) -> int:
        return round(length_deg / self.pixel_deg)


def sweep(patch: Patch, size_deg: float, width_deg: float, steps: int) -> Array:
    """Which columns a vertical bar covers, (steps, x), from left to right across the filters."""
    # Rounded down: as a uniform bar nears a whole period of the carrier, its drive cancels.
    width = int(width_deg / patch.pixel_deg + 1e-9)
    centers_deg = np.linspace(-1, 1, steps) * (3 * size_deg + 0.5)
    first = np.round(centers_deg / patch.pixel_deg + (patch.columns - width) / 2)
    place = np.arange(patch.columns) - first[:, None]
    return (place >= 0) & (place < width)


def bars_in_eyes(patch: Patch, stimulus: str, bars: Array) -> tuple[Array, Array]:
    """The bars (..., x) as the left and the right eye see them, half the disparity to each side."""
    half = patch.pixels(DISPARITY_DEG[stimulus] / 2)
    return np.roll(bars, -half, axis=-1), np.roll(bars, half, axis=-1)


def _dots(patch: Patch, rng: np.random.Generator) -> Array:
    """Black and white discs, of which the later hide the earlier."""
    radius = DOT_RADIUS_DEG / patch.pixel_deg
    reach = int(radius)
    down, across = np.nonzero(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= radius)
    area = patch.rows * patch.columns
    count = round(-np.log1p(-DOT_COVER) * area / len(down))
    # On a helix, a disc that leaves by one side comes back by the other.
    pixels = rng.integers(area, size=(count, 1)) + (down * patch.columns + across)
    np.subtract(pixels, area, out=pixels, where=pixels >= area)
    image = np.zeros(area, np.float32)
    image[pixels.ravel()] = np.repeat(rng.choice(np.array([-1, 1], np.float32), count), len(down))
    return image.reshape(patch.rows, patch.columns)


def draw_layers(patch: Patch, rng: np.random.Generator) -> dict[str, Array]:
    """One frame's random images, by their names in ``LAYERS``."""
    dots = _dots(patch, rng)
    return {
        "dots": dots,
        "other dots": _dots(patch, rng),
        "displaced dots": np.roll(dots, patch.pixels(DISPARITY_DEG["disparity"]), axis=1),
        "white dots": np.abs(dots),
    }


def fixed_layers(patch: Patch) -> dict[str, Array]:
    """The images that every frame shares. A row of checks is centred on the population."""
    side = patch.columns // _CHECKS
    row = np.round(patch.y_deg / (side * patch.pixel_deg))
    checks = 1 - 2 * ((row[:, None] + np.arange(patch.columns) // side) % 2)
    return {"checks": checks.astype(np.float32), "grey": np.zeros(checks.shape, np.float32)}


def stereogram(
    patch: Patch, stimulus: str, layers: dict[str, Array], bar: Array
) -> tuple[Array, Array]:
    """The left and the right image, with the bar over the columns ``bar`` (x,)."""
    left, right, left_inside, right_inside = (layers[name] for name in LAYERS[stimulus])
    left_bar, right_bar = bars_in_eyes(patch, stimulus, bar)
    return np.where(left_bar, left_inside, left), np.where(right_bar, right_inside, right)
