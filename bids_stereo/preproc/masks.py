"""Tissue against air, under a strong coil bias."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume

_TISSUE_SHARE = 0.3  # Tissue has at least this share of the brightness of the tissue around it.
_BIAS_SIGMA_MM = 10.0
_COARSE_MM = 3.0
_MAX_GROWTH_STEPS = 30


def head_mask(image: Volume) -> Array:
    """A boolean mask (x, y, z) of the tissue in a 3D EPI or magnitude image.

    No single threshold suits a 7T surface coil, so the mask grows from the brightest tissue, and
    each voxel is judged against the tissue near it. It crosses a smooth bias and stops at the step
    down to air. Enclosed dark structures are kept; NaN voxels never are. An image that was masked
    with zeros gives its non-zero voxels.
    """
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
    mask = _tidy(measured & (smooth > _threshold(smooth, measured, voxel_mm)), voxel_mm)
    has_zero_margin = (finite & ~measured).sum() > 0.02 * finite.sum()
    has_air = (measured & ~mask).sum() > 0.15 * measured.sum()
    return measured if has_zero_margin and not has_air else mask & finite


def _local_mean(values: Array, chosen: Array, sigma: Array) -> Array:
    """The Gaussian mean of the chosen voxels; NaN out of their reach."""
    total = ndimage.gaussian_filter(np.where(chosen, values, 0), sigma, truncate=3)
    weight = ndimage.gaussian_filter(chosen.astype(np.float32), sigma, truncate=3)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 1e-3)


def _threshold(smooth: Array, measured: Array, voxel_mm: Array) -> Array:
    """The level (x, y, z) above which a voxel is tissue; NaN far from any."""
    steps = np.clip(_COARSE_MM // voxel_mm, 1, np.maximum(np.array(smooth.shape) // 8, 1))
    steps = steps.astype(int)
    lattice = tuple(slice(None, None, step) for step in steps)
    coarse = smooth[lattice]
    floor = _noise_floor(smooth, measured)
    tissue = coarse > 0.5 * np.percentile(smooth[measured], 98)
    for _ in range(_MAX_GROWTH_STEPS):
        level = _local_mean(coarse, tissue, _BIAS_SIGMA_MM / (voxel_mm * steps))
        threshold = np.maximum(_TISSUE_SHARE * level, floor)
        grown = tissue | (coarse > threshold)
        if grown.sum() <= 1.001 * tissue.sum():
            break
        tissue = grown
    cells = (np.arange(count) // step for count, step in zip(smooth.shape, steps, strict=True))
    return threshold[np.ix_(*cells)]


def _noise_floor(smooth: Array, measured: Array) -> float:
    """A level just above the air's, or 0 if the darkest fifth of the image does not look like air.

    It stops the mask where tissue fades into noise with no step. Air is dark and equally so
    everywhere, whereas tissue far from the coil keeps getting darker.
    """
    darkest, dark = np.percentile(_local_mean(smooth, measured, np.full(3, 1.5))[measured], [5, 20])
    return float(1.7 * dark) if dark < 0.1 and dark < 1.25 * darkest else 0.0


def _tidy(mask: Array, voxel_mm: Array) -> Array:
    """Drop specks, then close clefts and holes, also those that open onto a slab's faces."""
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    mask = (sizes > 0.05 * sizes.max())[labels]
    mask = ndimage.minimum_filter(ndimage.maximum_filter(mask, 3), 3)
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, int(np.argmin(voxel_mm * mask.shape)), 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, in_plane)
