"""The brain and its midline, from a T1-weighted image's own shapes."""

import numpy as np
from scipy import ndimage, optimize

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.resample import sample
from bids_stereo.preproc.segmentation.voxels import distance_mm, grown, main_parts, shrunk

REMEDY = "Check that it is a T1-weighted image of a brain, or give surfaces or a rim."
BRIGHTEST_TISSUE = 1.3  # as a share of white matter; fat and arteries are brighter

_BRIDGE_MM = 4.0  # Half the width of what joins brain to scalp: nerves, vessels, marrow.
_SULCUS_MM = 6.0


def rough_brain(image: Volume, head: Array) -> Array:
    """The brain in a bias-corrected head on voxels of about 2 mm, good to a voxel or two.

    It is what stays joined to the white matter when thin bridges of tissue are cut.
    """
    values, voxel_mm = np.nan_to_num(image.data), image.grid.voxel_mm
    depth_mm = distance_mm(np.pad(~head, 1, constant_values=True), voxel_mm)[1:-1, 1:-1, 1:-1]
    central = depth_mm > 0.4 * depth_mm.max()
    white = np.percentile(ndimage.median_filter(values, 3)[central], 85)
    # Grey matter has 0.7 of white matter's brightness in an MPRAGE, but 0.5 in an MP2RAGE.
    middling = values[central & (values > 0.3 * white) & (values < 0.85 * white)]
    grey = np.median(middling) if middling.size else white
    tissue = head & (values > 0.6 * grey) & (values < BRIGHTEST_TISSUE * white)
    core = main_parts(shrunk(tissue, _BRIDGE_MM, voxel_mm), central & (values > 0.85 * white))
    if not core.any():
        raise Unworkable("The image holds no body of tissue as thick as a brain.", REMEDY)
    brain = main_parts(tissue & grown(core, _BRIDGE_MM + 3, voxel_mm), core)
    return closed(brain, voxel_mm) & np.isfinite(image.data)


def closed(tissue: Array, voxel_mm: Array) -> Array:
    """Tissue with its sulci and ventricles."""
    margin = int(_SULCUS_MM / voxel_mm.min()) + 2
    wide = ndimage.binary_fill_holes(grown(np.pad(tissue, margin), _SULCUS_MM, voxel_mm))
    return shrunk(wide, _SULCUS_MM, voxel_mm)[(slice(margin, -margin),) * 3]


def halves(image: Volume, brain: Array) -> Array:
    """1 and 2 in the brain to the left and right of its plane of best mirror symmetry."""
    plane = _midline(image, brain)
    sides = np.zeros(brain.shape, np.uint8)
    sides[brain] = 1 + (image.grid.points(brain) @ plane[:3] + plane[3] > 0)
    return sides


def _midline(image: Volume, brain: Array) -> Array:
    """The plane as (a, b, c, d): ax + by + cz + d > 0 on the right."""
    points = image.grid.points(brain)
    points = points[:: len(points) // 20_000 + 1]
    centre_mm = points.mean(axis=0)
    stripped = image.like(
        ndimage.gaussian_filter(np.nan_to_num(image.data) * brain, 2 / image.grid.voxel_mm)
    )
    values = sample(stripped, points)

    def plane(guess: Array) -> Array:
        normal = np.r_[100, guess[1:]] / np.linalg.norm(np.r_[100, guess[1:]])
        return np.r_[normal, guess[0] - normal @ centre_mm]

    def asymmetry(guess: Array) -> float:
        normal, offset_mm = np.split(plane(guess), [3])
        mirrored = points - 2 * (points @ normal + offset_mm)[:, None] * normal
        return float(np.mean((np.nan_to_num(sample(stripped, mirrored)) - values) ** 2))

    slopes = range(-40, 41, 20)  # in percent
    start = min((np.array([0, yaw, roll]) for yaw in slopes for roll in slopes), key=asymmetry)
    simplex = start + np.r_[np.zeros((1, 3)), np.diag([2, 8, 8])]
    options = {"initial_simplex": simplex, "xatol": 0.05}
    return plane(optimize.minimize(asymmetry, simplex[0], method="Nelder-Mead", options=options).x)
