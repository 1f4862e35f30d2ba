"""Finding the noise that fills air and bone in a unified image.

Each method gives a weight that is exactly 1 in tissue. Adding a constant to the unified image's
denominator (O'Brien et al., 2014) would instead bring the coil's bias back into the brain.
"""

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.mp2rage.morphology import large_parts, spread, thinned

RAMP_SD = (2.0, 5.0)  # above the air's level in the second inversion
BLOCK = 6
NOISY_SHARE = 0.6  # of the air's roughness
LEAST_NOISY_FACES = 0.15


def weight_from_inversion(second: Volume) -> Array:
    """A weight (x, y, z) from 0 where the second inversion is noise to 1 where it has signal."""
    data = np.nan_to_num(second.data)
    coarse = thinned(second.like(data), 1.2)
    head = ndimage.binary_dilation(head_mask(coarse))
    air = coarse.data[~head & (coarse.data > 0)]
    if air.size < 0.01 * head.size:  # the scanner has masked the air, or none is in view
        return (data > 0).astype(np.float32)
    level, sd = spread(air)
    low, high = (level + count * max(sd, 0.1 * level) for count in RAMP_SD)
    # A median, since a blur would carry the scalp's signal into thin bone and the air beside it.
    smooth = ndimage.median_filter(data, footprint=ndimage.generate_binary_structure(3, 1))
    np.minimum(smooth, 2 * data, out=smooth)  # a lone voxel without signal is noise too
    weight = np.clip((smooth - low) / (high - low), 0, 1)
    return weight * large_parts(weight > 0, share=0.01)


def weight_from_texture(image: Array) -> Array | None:
    """A weight (x, y, z), 0 in salt-and-pepper noise; None if the image has no such background."""
    data = np.nan_to_num(image)
    air = _noisy_blocks(data)
    if air is None:
        return None
    # Second differences along all three axes respond to noise and hardly to edges (Immerkær, 1996).
    rough = data
    for axis in range(3):
        rough = ndimage.correlate1d(rough, [1, -2, 1], axis, mode="mirror")
    padding = rough == 0
    rough = ndimage.gaussian_filter(np.abs(rough), 1.0)
    tissue = (rough < NOISY_SHARE * np.median(_blocks(rough)[air])) & ~padding
    tissue = large_parts(ndimage.binary_opening(tissue, np.ones((3, 3, 3))), share=0.05)
    if not tissue.any():
        return None
    # Small rough spots within the head are anatomy.
    return (~large_parts(~tissue, share=0.01)).astype(np.float32)


def _blocks(data: Array) -> Array:
    """The image as (x, y, z, BLOCK, BLOCK, BLOCK), without what is left over."""
    windows = np.lib.stride_tricks.sliding_window_view(data, (BLOCK,) * 3)
    return windows[::BLOCK, ::BLOCK, ::BLOCK]


def _noisy_blocks(data: Array) -> tuple[Array, ...] | None:
    """The blocks on the image's faces that hold strong white noise around mid-grey, if many do."""
    if min(data.shape) < 2 * BLOCK:
        return None
    low, high = np.percentile(data[::2, ::2, ::2], [0.1, 99.9])
    blocks = _blocks(data)
    faces = np.nonzero(~ndimage.binary_erosion(np.ones(blocks.shape[:3], bool)))
    values = (blocks[faces] - low) / max(high - low, 1e-12)
    within = (1, 2, 3)
    variance = values.var(axis=within)
    # For white noise, half the mean squared step between neighbours is the variance.
    steps = np.mean([(np.diff(values, axis=a) ** 2).mean(axis=within) / 2 for a in within], axis=0)
    is_grey = np.abs(values.mean(axis=within) - 0.5) < 0.1
    noisy = is_grey & (variance > 0.05**2) & (steps > 0.5 * variance)
    return tuple(index[noisy] for index in faces) if noisy.mean() > LEAST_NOISY_FACES else None
