"""From a place in the scene to what the eyes see of it.

The eyes lie on the x axis, ``distance`` in front of the fixation plane, and z points at them.
"""

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

PAPER_DISTANCE, PAPER_EYE_SEPARATION = 10.0, 0.8  # Henderson et al. (2019)


def _ahead(z: Array, distance: float) -> Array:
    if np.any(z >= distance):
        raise Unworkable(
            f"A position_z of {np.max(z):g} lies behind eyes that are {distance:g} from fixation.",
            "Give viewing.distance in the recipe, in the units of the events.",
        )
    return distance - z


def disparity_arcmin(x: Array, z: Array, distance: float, eye_separation: float) -> Array:
    """The vergence at fixation less that at the point, so that far is positive."""
    ahead, half = _ahead(z, distance), eye_separation / 2
    vergence = np.arctan((x + half) / ahead) - np.arctan((x - half) / ahead)
    return 60 * np.degrees(2 * np.arctan(half / distance) - vergence)


def seen_x(x: Array, z: Array, distance: float) -> Array:
    """Where the line of sight meets the fixation plane."""
    return x * distance / _ahead(z, distance)


def azimuth_deg(x: Array, z: Array, distance: float) -> Array:
    return np.degrees(np.arctan(x / _ahead(z, distance)))
