"""Discrimination thresholds of a bank of disparity detectors (Lehky and Sejnowski 1990).

The equations are those of Goncalves et al. (2015). They name no scale for the responses, so each
envelope peaks at 1 here: compare the shapes of the curves, not their heights with an observer's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

UNITS = 17
REACH_ARCMIN = 40.0
PEDESTALS_ARCMIN = np.linspace(-REACH_ARCMIN, REACH_ARCMIN, 161)
VARIANCE_PER_RESPONSE = 1.5
_STEPS_ARCMIN = np.concatenate([[0], np.geomspace(0.01, 2 * REACH_ARCMIN, 60)])
_HALVINGS = 24


@dataclass(frozen=True)
class MeasuredTuning:
    """A region's Gabor tuning. A width is the standard deviation of the Gaussian envelope."""

    width_arcmin: float  # at a preferred disparity of 0
    width_slope: float  # arcmin of width per arcmin of the preferred disparity's size
    largest_level_arcmin: float  # beyond this size the line is an extrapolation
    frequency_per_arcmin: float = 0.0  # cycles
    phase_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class Bank:
    centres_arcmin: Array  # (units,)
    widths_arcmin: Array  # (units,)
    frequency_per_arcmin: float = 0.0
    phase_rad: float = 0.0

    def respond(self, disparity_arcmin: Array) -> Array:
        """Responses (..., units). They are cut off at 0, since a variance is proportional."""
        offset = disparity_arcmin[..., None] - self.centres_arcmin
        carrier = np.cos(2 * np.pi * self.frequency_per_arcmin * offset + self.phase_rad)
        return np.exp(-0.5 * (offset / self.widths_arcmin) ** 2) * np.maximum(carrier, 0)


def measured_bank(tuning: MeasuredTuning) -> Bank:
    """Evenly spaced units whose widths follow the measured line."""
    centres = np.linspace(-REACH_ARCMIN, REACH_ARCMIN, UNITS)
    widths = tuning.width_arcmin + tuning.width_slope * np.abs(centres)
    carrier = tuning.frequency_per_arcmin, tuning.phase_rad
    if not (np.isfinite([*widths, *carrier]).all() and widths.min() > 0):
        raise Unworkable(
            f"The measured tuning has no positive width somewhere within {REACH_ARCMIN:g} arcmin.",
            "Measure more runs, or a wider range of levels.",
        )
    return Bank(centres, widths, *carrier)


def lehky_sejnowski_bank() -> Bank:
    """An approximation to the original's uneven bank: dense and narrow near 0, broad far from it.

    Centres and widths follow the curves over a unit's rank that Hiroshi Ban's MATLAB function
    generate_gabor_nonlin_orientation_filter (2011) attributes to Lehky and Sejnowski (1990). They
    were not checked against the original's table. Reading the widths as standard deviations of
    Gaussians is this module's choice; the original's curves follow physiological shapes.
    """
    rank = np.arange(UNITS) - UNITS // 2
    centres = np.sign(rank) * np.polyval([0.0965, -0.9331, 4.609, -3.7943], np.abs(rank) + 1)
    return Bank(centres, 1.8637 * np.exp(0.3718 * (np.abs(rank) + 1)))


def thresholds_arcmin(
    respond: Callable[[Array], Array], pedestals_arcmin: Array = PEDESTALS_ARCMIN
) -> Array:
    """The least difference (pedestals,), centred on each pedestal, that is told with p > 0.5.

    ``respond`` maps disparities (...) to responses (..., units). NaN where none up to 80 arcmin is.
    """

    def told(step_arcmin: Array) -> Array:
        nearer, farther = (respond(pedestals_arcmin + side * step_arcmin) for side in (-0.5, 0.5))
        spread = np.sqrt(VARIANCE_PER_RESPONSE * (nearer + farther))
        dprime = np.abs(nearer - farther) / np.where(spread > 0, spread, 1)
        return erfc(dprime / np.sqrt(2)).prod(axis=-1) < 0.5

    # The probability can fall again at large steps, so a scan brackets its first crossing.
    scan = told(_STEPS_ARCMIN[:, None])
    first = scan.argmax(axis=0)
    low, high = _STEPS_ARCMIN[first - 1], _STEPS_ARCMIN[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = told(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(scan.any(axis=0), high, np.nan)
