"""V1, V2 and V3 as wedges that share a fovea at each occipital pole.

V1 lies on the medial wall with its periphery in front and the upper field below. Seen from outside
the cortex it is then a mirror image of the field, V2 is not, and V3 is (Sereno et al. 1995).
"""

from dataclasses import dataclass

import numpy as np

from bids_stereo.core.space import Array
from bids_stereo.simulate.cortex import hemisphere_center_mm
from bids_stereo.simulate.patterns import unit

AREAS = ("V1", "V2", "V3")
MAX_ECCENTRICITY_DEG = 7.0
# Magnification falls as 1 / (eccentricity + this).
HALVING_DEG = 2.0
# On a hemisphere made round: the arc from fovea to periphery, and the wedge of a quarter field.
REACH_RAD = np.radians(75)
QUARTER_RAD = np.radians(45)
FOVEAL_SIGMA_DEG = np.array([0.6, 0.8, 1.0])
SIGMA_SLOPE = np.array([0.10, 0.16, 0.24])


@dataclass(frozen=True, eq=False)
class Fields:
    """Gaussian receptive fields (n,). ``area`` is 1 to 3, and 0 where the rest means nothing."""

    x_deg: Array
    y_deg: Array
    sigma_deg: Array
    area: Array


def receptive_fields(
    foot_mm: Array,
    brain_mm: Array,
    forward: Array,
    most_deg: float = MAX_ECCENTRICITY_DEG,
    halving_deg: float = HALVING_DEG,
) -> Fields:
    """The fields of mid-surface points (n, 3), in a brain with the semi-axes ``brain_mm`` (3,).

    The fovea lies against ``forward`` (3,) from each hemisphere's centre. A ray from that centre
    meets the cortex once, so a map of directions keeps its handedness through the folds.
    """
    side = np.where(foot_mm[:, 0] < 0, -1, 1)
    extent_mm = brain_mm * [0.5, 1, 1]
    direction = unit((foot_mm - hemisphere_center_mm(side, brain_mm)) / extent_mm)
    pole = unit(-forward * [0, 1, 1] / extent_mm)
    dorsal = np.cross(pole, [1, 0, 0])
    reach = np.arccos(np.clip(direction @ pole, -1, 1)) / REACH_RAD
    quarters = np.arctan2(direction @ dorsal, -side * direction[:, 0]) / QUARTER_RAD
    index = np.minimum(np.abs(quarters).astype(int), 2)
    # A triangle wave: horizontal amid V1 and between V2 and V3, vertical at the other borders.
    elevation = np.copysign(np.arcsin(np.sin(quarters * np.pi / 2)), -quarters)
    eccentricity = halving_deg * ((1 + most_deg / halving_deg) ** reach - 1)
    return Fields(
        -side * eccentricity * np.cos(elevation),
        eccentricity * np.sin(elevation),
        FOVEAL_SIGMA_DEG[index] + SIGMA_SLOPE[index] * eccentricity,
        np.where((reach <= 1) & (np.abs(quarters) <= 3), index + 1, 0).astype(np.uint8),
    )
