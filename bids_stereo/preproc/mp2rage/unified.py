"""The unified image of Marques et al. (2010), from -0.5 to 0.5."""

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

STORED_MAX = 4095
# The mean of cos(2 x phase difference) in tissue; an offset of 13 degrees gives 0.9.
LEAST_AGREEMENT = 0.8


def unify(first: Array, second: Array, phase_difference_rad: Array) -> Array:
    """Re(S1 conj S2) / (|S1|² + |S2|²) from the two magnitudes; NaN where both are 0."""
    power = first**2 + second**2
    product = first * second * np.cos(phase_difference_rad)
    return np.divide(product, power, out=np.full_like(product, np.nan), where=power > 0)


def phases_agree(first: Array, second: Array, phase_difference_rad: Array) -> bool:
    """Whether the inversions are in phase or opposed where both are strong, as they must be."""
    first, second, turn = (a[::2, ::2, ::2] for a in (first, second, phase_difference_rad))
    weight = (first.astype(float) * second) ** 2
    return bool(np.nansum(weight * np.cos(2 * turn)) > LEAST_AGREEMENT * np.nansum(weight))


def from_stored(data: Array) -> Array:
    """A scanner's unified image, stored from 0 to 4095 or from -0.5 to 0.5."""
    low, high = np.percentile(np.nan_to_num(data[::2, ::2, ::2]), [0.1, 99.9])
    # The margins allow for the ringing of an interpolation.
    if -0.6 < low < -0.1 and 0 < high < 0.6:
        return np.clip(data, -0.5, 0.5)
    if low > -0.1 * STORED_MAX and 0.55 * STORED_MAX < high < 1.1 * STORED_MAX:
        return np.clip(data / STORED_MAX - 0.5, -0.5, 0.5)
    raise Unworkable(
        f"The unified image runs from {low:g} to {high:g}, not from 0 to {STORED_MAX} or from "
        "-0.5 to 0.5.",
        "Give it as the scanner stored it.",
    )


def to_stored(unified: Array) -> Array:
    return (unified + 0.5) * STORED_MAX
