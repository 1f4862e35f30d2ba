"""The blind spots, as a check of which eye is which.

The right eye is blind at a place in the right half field, so there the left hemisphere is driven
by the left eye alone: left minus right has the sign of x.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import ttest_1samp

from bids_stereo.analysis.stats.intervals import t_interval
from bids_stereo.analysis.stats.permutation import permutation_p
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

CENTRE_DEG = (15.0, -1.5)  # in the right half field
RADII_DEG = (3.0, 4.0)
SIDES = {"left": -1, "right": 1}  # the half fields, and the sign of their x
LEAST_POINTS = 10
_LEAST_SURROUND = 3  # times as many points as in the spot
_MARGIN = 1.3  # points within this many radii are neither spot nor surround


@dataclass(frozen=True)
class BlindSpot:
    """The ipsilateral eye's lead in the spots over that in the rest of their half fields."""

    lead: float  # positive if the eyes are as labelled
    interval: tuple[float, float]
    p: float  # two-sided
    by_side: dict[str, float]  # of the half fields that are reached
    points: int

    @property
    def consistent(self) -> bool:
        return all(own * self.lead > 0 for own in self.by_side.values())


def _elsewhere(values: Array, xyz_mm: Array, size: int, centres: Array) -> Array:
    """The means of ``values`` in compact patches of ``size`` points."""
    tree, (distinct, order) = KDTree(xyz_mm), np.unique(centres, return_inverse=True)
    return np.array([values[tree.query(xyz_mm[at], size)[1]].mean() for at in distinct])[order]


def check_blind_spot(
    difference: Array, xy_deg: Array, xyz_mm: Array, draws: int, rng: np.random.Generator
) -> BlindSpot:
    """Test left minus right (runs, points), of points with receptive fields and cortical places.

    A patch of ordinary columns also favours one eye in run after run. So p is the larger of two:
    Student's over runs, and the lead's rank among equally large patches elsewhere.
    """
    x, y = xy_deg.T
    radii = np.hypot(*((np.column_stack([np.abs(x), y]) - CENTRE_DEG) / RADII_DEG).T)
    leads, nulls, points, reached = {}, [], 0, False
    for side, sign in SIDES.items():
        spot, rest = ((x * sign > 0) & own for own in (radii <= 1, radii > _MARGIN))
        size = int(spot.sum())
        reached |= size >= LEAST_POINTS
        if size < LEAST_POINTS or rest.sum() < _LEAST_SURROUND * size:
            continue
        own = sign * (difference - difference[:, rest].mean(axis=1, keepdims=True))
        leads[side], points = own[:, spot].mean(axis=1), points + size
        centres = rng.integers(rest.sum(), size=draws)
        nulls.append(_elsewhere(own.mean(axis=0)[rest], xyz_mm[rest], size, centres))
    if not leads:
        raise Unworkable(
            "Too little cortex outside the blind spots has receptive fields to compare them with."
            if reached
            else f"The receptive fields do not reach the blind spots, near {CENTRE_DEG[0]:g} "
            "degrees on either side.",
            f"Map and stimulate the field from the centre out to {CENTRE_DEG[0] + RADII_DEG[0]:g} "
            "degrees.",
        )
    if len(difference) < 2:
        raise Unworkable("There is only one eye run.", "Give two runs or more.")
    by_run = np.mean(list(leads.values()), axis=0)
    by_place = permutation_p(abs(by_run.mean()), np.abs(np.mean(nulls, axis=0)))
    return BlindSpot(
        lead=float(by_run.mean()),
        interval=t_interval(by_run),
        p=max(float(ttest_1samp(by_run, 0).pvalue), by_place),
        by_side={side: float(own.mean()) for side, own in leads.items()},
        points=points,
    )


def in_visual_field(values: Array, xy_deg: Array, sigma_deg: Array, line_deg: Array) -> Array:
    """The mean (y, x) of the points' values, weighted by their fields; NaN far from all centres."""
    width = np.maximum(sigma_deg, line_deg[1] - line_deg[0])
    total, weight, cover = np.zeros((3, len(line_deg), len(line_deg)))
    for own in np.array_split(np.arange(len(values)), 1 + len(values) // 20_000):
        across, up = (
            np.exp(-0.5 * ((line_deg[:, None] - at) / width[own]) ** 2) for at in xy_deg[own].T
        )
        cover += up @ across.T
        across /= width[own] ** 2
        total += up * values[own] @ across.T
        weight += up @ across.T
    return total / np.where(cover > 0.5, weight, np.nan)
