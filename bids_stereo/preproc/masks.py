"""Tissue against air, under a strong coil bias."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import stored_like, upright
from bids_stereo.core.space import Array, Volume

_TISSUE_SHARE = 0.25  # Tissue has at least this share of the brightness of the tissue around it.
_BIAS_LENGTH_MM = 40.0  # The distance over which the coil's gain may fall by a factor of e.
_DIMMEST_TISSUE = 0.03  # As a share of the image's 98th percentile.
_COARSE_MM = 4.0


def head_mask(image: Volume) -> Array:
    """A boolean mask (x, y, z) of the tissue in a 3D EPI or magnitude image.

    No single threshold suits a 7T surface coil, so each voxel is judged against the bright tissue
    around it, discounted by distance. The mask thus crosses a smooth bias and stops at the step
    down to air. Enclosed dark structures are kept; NaN voxels never are. An image that was masked
    with zeros gives its non-zero voxels.
    """
    own = upright(image)
    return stored_like(own.like(_upright_mask(own)), image.grid).data


def _upright_mask(image: Volume) -> Array:
    finite = np.isfinite(image.data)
    measured = finite & (image.data != 0)
    if not (image.data[measured] > 0).any():
        raise Unworkable(
            "The image has no positive value, so no tissue can be found in it.",
            "Check that it is a magnitude image and was converted completely.",
        )
    voxel_mm = image.grid.voxel_mm
    values = np.where(finite, image.data, 0)
    values = (values / np.percentile(values[values > 0], 98)).astype(np.float32)
    smooth = _local_mean(values, finite, 0.7 * voxel_mm.min() / voxel_mm)
    floor = max(_noise_floor(smooth, measured), _DIMMEST_TISSUE)
    above = measured & (smooth > np.maximum(_TISSUE_SHARE * _envelope(smooth, voxel_mm), floor))
    mask = _closed(_bright_parts(above, smooth), voxel_mm)
    has_zero_margin = (finite & ~measured).sum() > 0.02 * finite.sum()
    has_air = (measured & ~mask).sum() > 0.15 * measured.sum()
    return measured if has_zero_margin and not has_air else mask & finite


def _local_mean(values: Array, chosen: Array, sigma: Array) -> Array:
    """The Gaussian mean of the chosen voxels; NaN out of their reach."""
    total = ndimage.gaussian_filter(np.where(chosen, values, 0), sigma, truncate=3)
    weight = ndimage.gaussian_filter(chosen.astype(np.float32), sigma, truncate=3)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 1e-3)


def _envelope(smooth: Array, voxel_mm: Array) -> Array:
    """The lowest map (x, y, z) above the blurred image that falls no faster than a coil's gain."""
    steps = np.maximum(_COARSE_MM // voxel_mm, 1).astype(int)
    cell_mm = voxel_mm * steps
    coarse = smooth[tuple(slice(None, None, step) for step in steps)]
    # Blurring keeps small bright spots, such as fat and fluid, from setting the level.
    blurred = np.nan_to_num(_local_mean(coarse, np.isfinite(coarse), _COARSE_MM / cell_mm))
    level = np.log(np.maximum(blurred, _DIMMEST_TISSUE))
    cone = -np.linalg.norm(np.indices((3, 3, 3)).T * cell_mm - cell_mm, axis=-1).T / _BIAS_LENGTH_MM
    for _ in range(max(level.shape)):
        level, before = ndimage.grey_dilation(level, structure=cone, mode="nearest"), level
        if np.array_equal(level, before):
            break
    cells = (np.arange(count) // step for count, step in zip(smooth.shape, steps, strict=True))
    return np.exp(level)[np.ix_(*cells)]


def _noise_floor(smooth: Array, measured: Array) -> float:
    """A level just above the air's, or 0 if the darkest fifth of the image does not look like air.

    It stops the mask where tissue fades into noise with no step. Air is dark and equally so
    everywhere, whereas tissue far from the coil keeps getting darker.
    """
    darkest, dark = np.percentile(_local_mean(smooth, measured, np.full(3, 1.5))[measured], [5, 20])
    # The brighter the background, the flatter it must be to count as air.
    is_air = (dark < 0.1 and dark < 1.25 * darkest) or (dark < 0.2 and dark < 1.1 * darkest)
    return float(1.5 * dark) if is_air else 0.0


def _bright_parts(mask: Array, smooth: Array) -> Array:
    """Drop specks, and stretches of air so far from the head that they passed the threshold."""
    labels, _ = ndimage.label(mask)
    bright = np.bincount(labels[mask & (smooth > 0.3)], minlength=labels.max() + 1)
    return (bright > 0.02 * bright.max())[labels]


def _closed(mask: Array, voxel_mm: Array) -> Array:
    """Close clefts and holes, also those that open onto a slab's faces."""
    mask = ndimage.minimum_filter(ndimage.maximum_filter(mask, 3), 3)
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, int(np.argmin(voxel_mm * mask.shape)), 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, in_plane)
