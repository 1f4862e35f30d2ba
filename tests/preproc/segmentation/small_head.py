"""A small head whose tissues are known: two wavy hemispheres in CSF, skull and scalp."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.space import Volume

VOXEL_MM = 1.25
MIDLINE_MM = 30.0
SHAPE = (68, 56, 52)


def small_head(levels=(0.25, 0.65, 1.0)):
    """The image, with noise and a twofold bias, and its true tissues and hemispheres."""
    affine = np.diag([VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = [MIDLINE_MM, 0, 0] - (np.array(SHAPE) - 1) / 2 * VOXEL_MM
    x, y, z = Volume(np.zeros(SHAPE), affine).grid.points().T.reshape(3, *SHAPE)
    x = x - MIDLINE_MM
    radius = np.sqrt(((abs(x) - 16) / 10.5) ** 2 + (y / 17) ** 2 + (z / 15) ** 2)
    white = radius < 1 + 0.12 * np.sin(y / 2.5 + np.sign(x)) * np.cos(z / 3)
    to_white_mm = ndimage.distance_transform_edt(~white, sampling=VOXEL_MM)
    head = ((x / 41) ** 4 + (y / 33) ** 4 + (z / 31) ** 4) ** 0.25
    tissues = np.select([white, to_white_mm < 3, head < 0.8], [WHITE, GREY, CSF]).astype(np.uint8)
    image = np.r_[0, levels][tissues] + 1.2 * ((head > 0.9) & (head < 1))
    image = ndimage.gaussian_filter(image, 0.4) * np.exp(y / 60 + x / 150)
    image = np.abs(image + np.random.default_rng(0).normal(0, 0.02, SHAPE))
    return Volume(1000 * image.astype(np.float32), affine), tissues, np.where(x < 0, 1, 2)


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())
