"""Dura and venous sinuses, which a unified image shows as if they were grey matter.

Both masks err on the side of keeping cortex: they need evidence from another contrast, and never
come near the white matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.preproc.mp2rage.morphology import large_parts, thinned
from bids_stereo.preproc.resample import resample

COARSE_MM = 1.2
SCALP_SHARE = 0.15  # of the head's radius; bright tissue in this rim is fat
FROM_WHITE_MM = (2.0, 15.0)  # the far wall of a sinus lies beyond cortex, CSF and 10 mm of blood
GAIN_SIGMA_MM = 6.0
DURA_DENSITY = 0.7  # of the brain's signal at the same T1
SINUS_RATE = 2.0  # times the white matter's R2*
CLOSING_MM = 8.0
LEAST_PART_MM3 = 30.0


@dataclass(frozen=True, eq=False)
class Landmarks:
    """What both masks start from."""

    white: Volume  # a coarse mask
    from_white_mm: Array  # on that coarse grid
    shell: Array  # on the full grid: where dura and sinuses may be
    least_solid: float  # the unified value halfway between CSF and grey matter


def find_landmarks(unified: Volume) -> Landmarks:
    """Locate the white matter in a unified image whose background is NaN."""
    coarse = thinned(unified, COARSE_MM)
    voxel_mm, signal = coarse.grid.voxel_mm, np.isfinite(coarse.data)
    head = ndimage.binary_fill_holes(ndimage.maximum_filter(signal, 3))
    depth_mm = ndimage.distance_transform_edt(np.pad(head, 1), voxel_mm)[1:-1, 1:-1, 1:-1]
    inner = signal & (depth_mm > SCALP_SHARE * depth_mm.max())
    csf, grey, white_level = _three_levels(coarse.data[inner])
    bright = inner & (coarse.data > (grey + white_level) / 2)
    seeds = large_parts(ndimage.binary_erosion(bright), share=0.2)
    if not seeds.any():
        raise Unworkable("No white matter was found in the unified image.", "Check the image.")
    white = ndimage.binary_dilation(seeds, iterations=3, mask=bright)
    from_white_mm = ndimage.distance_transform_edt(~white, voxel_mm).astype(np.float32)
    fine_mm = resample(coarse.like(from_white_mm), unified.grid).data
    shell = (fine_mm > FROM_WHITE_MM[0]) & (fine_mm < FROM_WHITE_MM[1])
    return Landmarks(coarse.like(white), from_white_mm, shell, (csf + grey) / 2)


def _three_levels(values: Array) -> Array:
    """The values of CSF, grey and white matter, by k-means on the histogram."""
    counts, edges = np.histogram(values, 200, (-0.5, 0.5))
    centres = (edges[1:] + edges[:-1]) / 2
    levels = np.percentile(values, [1, 40, 90]) if values.size else np.zeros(3)
    for _ in range(30):
        nearest = np.abs(centres[:, None] - levels).argmin(axis=1)
        levels = np.bincount(nearest, counts * centres, 3) / (
            np.bincount(nearest, counts, 3) + 1e-9
        )
    return levels


def dura_mask(unified: Volume, second: Array, marks: Landmarks) -> Array:
    """Tissue around the brain that is as bright as cortex, but dim in the second inversion.

    The brain itself shows how the second inversion varies with the unified value and with the
    coil's gain, so no sequence parameter is needed.
    """
    values, signal = (thinned(unified.like(a), COARSE_MM).data for a in (unified.data, second))
    brain = (marks.from_white_mm <= FROM_WHITE_MM[0] + 0.5) & np.isfinite(values) & (signal > 0)
    sigma = GAIN_SIGMA_MM / marks.white.grid.voxel_mm

    def gain_from(ratio: Array, where: Array) -> Array:
        total, weight = (
            ndimage.gaussian_filter(np.where(where, a, 0).astype(np.float32), sigma)
            for a in (ratio, 1)
        )
        return total / np.where(weight > 1e-6, weight, np.nan)

    relative = (signal / gain_from(signal, marks.white.data & brain))[brain]
    curve = np.polynomial.Polynomial.fit(values[brain], relative, 2)
    gain = gain_from(signal / curve(values), brain)
    solid = marks.shell & (unified.data > marks.least_solid)
    expected = resample(marks.white.like(gain), unified.grid).data[solid] * curve(
        unified.data[solid]
    )
    solid[solid.copy()] = second[solid] < DURA_DENSITY * expected
    return _without_specks(solid, unified.grid)


def sinus_mask(r2star: Volume, marks: Landmarks) -> Array:
    """Fast decay outside the white matter's hull, above or well behind the brain's centre.

    Elsewhere, air in the nose and ears makes the cortex itself decay as fast.
    """
    white = marks.white
    rate = np.nanmedian(thinned(r2star, COARSE_MM).data[white.data])
    grown = ndimage.binary_fill_holes(marks.from_white_mm < CLOSING_MM)
    hull = ndimage.distance_transform_edt(grown, white.grid.voxel_mm) > CLOSING_MM
    outside = resample(white.like(hull.astype(np.float32)), r2star.grid).data < 0.5
    fast = marks.shell & outside & (r2star.data > SINUS_RATE * rate)
    brain_mm, at_mm = white.grid.points(white.data), r2star.grid.points(fast)
    above = at_mm[:, 2] > np.median(brain_mm[:, 2])
    fast[fast.copy()] = above | (at_mm[:, 1] < np.percentile(brain_mm[:, 1], 25))
    # Thin veins are left to the vein masks.
    return _without_specks(ndimage.binary_opening(fast, np.ones((2, 2, 2))), r2star.grid)


def _without_specks(mask: Array, grid: Grid) -> Array:
    return large_parts(mask, voxels=LEAST_PART_MM3 / float(np.prod(grid.voxel_mm)))
