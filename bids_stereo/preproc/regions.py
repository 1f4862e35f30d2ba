"""Carrying a region from its own grid to another."""

from itertools import product

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.preproc.resample import resample


def binary(mask: Volume) -> Volume:
    """1 above half the mask's largest value and 0 elsewhere, so 0/1, 0/255 and smoothed agree."""
    values = np.nan_to_num(mask.data)
    return mask.like((values > max(values.max(), 0) / 2).astype(np.float32))


def mask_on_grid(mask: Volume, grid: Grid) -> Array:
    """The voxels of ``grid`` that lie at least half inside ``mask``, probed at 27 points each."""
    inside = binary(mask)
    if inside.grid.matches(grid):
        return inside.data > 0
    votes = np.zeros(grid.shape, np.float32)
    for offset in product((-1 / 3, 0, 1 / 3), repeat=3):
        shifted = grid.affine.copy()
        shifted[:3, 3] = apply_affine(grid.affine, np.array(offset))
        votes += np.nan_to_num(resample(inside, Grid(grid.shape, shifted), method="nearest").data)
    return votes > 27 / 2
