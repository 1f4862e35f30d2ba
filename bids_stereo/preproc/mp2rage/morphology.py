"""Small tools for masks of a whole head at high resolution."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import Array, Volume


def large_parts(mask: Array, *, share: float = 0.0, voxels: float = 0.0) -> Array:
    """The connected parts that exceed a share of the largest one, and a number of voxels."""
    labels, count = ndimage.label(mask)
    sizes = np.bincount(labels[mask], minlength=count + 1)
    return (sizes > max(share * sizes.max(), voxels))[labels]


def thinned(image: Volume, spacing_mm: float) -> Volume:
    """Every nth voxel, for the smallest n that gives at least this spacing."""
    i, j, k = np.ceil(spacing_mm / image.grid.voxel_mm - 0.01).astype(int)
    return Volume(image.data[::i, ::j, ::k], image.affine @ np.diag([i, j, k, 1]))


def spread(values: Array) -> tuple[float, float]:
    """The median, and the standard deviation by the median absolute deviation."""
    middle = float(np.median(values))
    return middle, 1.4826 * float(np.median(np.abs(values - middle)))
