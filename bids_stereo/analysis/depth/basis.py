"""The channels along one axis (Henderson et al. 2019), for any number and range of positions.

Lengths are in the positions' unit, and all follow from the channels' spacing.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem
from bids_stereo.core.space import Array

Axis: TypeAlias = Literal["z", "x"]

POWER = 7
FWHM_PER_SIZE = 2 * float(np.arccos(2 * 0.5 ** (1 / POWER) - 1)) / np.pi
PAPER_SPACING = 0.8
# The paper's proportions, in spacings.
_FWHM, _HALF_WIDTH, _OVERHANG = 1.25, 0.5454 / PAPER_SPACING, 0.5 / PAPER_SPACING
_POINTS = 101
_MOST_CONDITION = 300  # of a design over the distinct positions


def bump(distance: Array, size: Array | float) -> Array:
    """The shape of a channel: 1 at its centre, and 0 from ``size`` away."""
    return (0.5 + 0.5 * np.cos(np.pi * np.minimum(np.abs(distance) / size, 1))) ** POWER


@dataclass(frozen=True, eq=False)
class Basis:
    centers: Array  # (channels,) rising evenly
    half_width: float  # of a stimulus
    grid: Array  # (points,) where reconstructions are drawn and fitted

    @property
    def spacing(self) -> float:
        return float(self.centers[1] - self.centers[0])

    @property
    def size(self) -> float:
        return _FWHM * self.spacing / FWHM_PER_SIZE

    def channels(self, places: Array) -> Array:
        """Each channel's response (..., channels) to points at ``places``."""
        return bump(places[..., None] - self.centers, self.size)

    def design(self, places: Array) -> Array:
        """Each channel's response (places, channels) to stimuli, with a maximum of 1."""
        across = self.half_width * ((np.arange(_POINTS) + 0.5) * 2 / _POINTS - 1)
        design = self.channels(places[:, None] + across).mean(axis=1)
        return design / (design.max() or 1)


def _spread(
    places: Array, count: int, ends: tuple[float, float] | None, half_width: float | None
) -> Basis:
    low, high = places[0], places[-1]
    if ends is None:
        overhang = min(_OVERHANG, 0.4 * (count - 2))  # few channels leave no room for it
        beyond = overhang * (high - low) / (count - 1 - 2 * overhang)
        ends = low - beyond, high + beyond
    centers = np.linspace(min(ends), max(ends), count)
    usual = _HALF_WIDTH * float(centers[1] - centers[0])
    if half_width is None:
        # Between two channels, a wide stimulus would draw both reconstructions to the middle.
        half_width = usual if count > 2 else 0
    margin = 2 * max(half_width, usual)
    return Basis(centers, half_width, np.linspace(low - margin, high + margin, _POINTS))


def make_basis(places: Array, iem: Iem, axis: Axis, most: int | None = None) -> Basis:
    """The basis for the trials' ``places``, with ``most`` channels at most.

    It has fewer channels than the recipe asks for if the places cannot tell so many apart.
    """
    places = np.unique(places)
    if len(places) < 2:
        raise Unworkable(f"All trials have the same position_{axis}.", "Give two or more.")
    ends = iem.z_centers if axis == "z" else iem.x_centers
    if ends is None or ends[0] != ends[1]:
        for count in range(min(iem.channels, len(places), max(most or iem.channels, 2)), 1, -1):
            basis = _spread(places, count, ends, iem.stimulus_half_width)
            design = basis.design(places)
            sizes = np.linalg.svd(design, compute_uv=False)
            if sizes[-1] * _MOST_CONDITION > sizes[0] and design.max(axis=1).min() > 0.1:
                return basis
    raise Unworkable(
        f"The channels do not suit position_{axis}, from {places[0]:g} to {places[-1]:g}.",
        f"Give iem.{axis}_centers and iem.stimulus_half_width in those units, or leave them out.",
    )
