"""Grids and morphology in mm."""

from itertools import product

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.preproc.resample import resample


def coarse(image: Volume, voxel_mm: float) -> Volume:
    """The image on cubic voxels along the world's axes; NaN where it was not measured."""
    ends = product(*((0, size - 1) for size in image.grid.shape))
    corners = apply_affine(image.affine, np.array(list(ends)))
    x, y, z = (np.ptp(corners, axis=0) / voxel_mm + 1.001).astype(int).tolist()
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = corners.min(axis=0)
    sigmas = 0.4 * np.sqrt(np.maximum((voxel_mm / image.grid.voxel_mm) ** 2 - 1, 0))
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.data).astype(np.float32), sigmas)
    smooth[np.isnan(image.data)] = np.nan
    return resample(image.like(smooth), Grid((x, y, z), affine))


def box_around(mask: Array, margin: int) -> tuple[slice, ...]:
    """The box that holds a mask and ``margin`` more voxels."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)


def cropped(image: Volume, box: tuple[slice, ...]) -> Volume:
    affine = image.affine.copy()
    affine[:3, 3] = apply_affine(image.affine, np.array([side.start for side in box]))
    return Volume(image.data[box], affine)


def carried(mask: Volume, grid: Grid) -> Array:
    """A mask on a finer grid, with a smooth edge."""
    return resample(mask.like(mask.data.astype(np.float32)), grid).data > 0.5


def labels_on(labels: Volume, grid: Grid) -> Array:
    """Labels on another grid, and 0 beyond their own."""
    moved = resample(labels.like(labels.data.astype(np.float32)), grid, method="nearest")
    return np.nan_to_num(moved.data).astype(np.uint8)


def distance_mm(mask: Array, voxel_mm: Array) -> Array:
    """Each voxel's distance to the mask; infinite if it is empty."""
    if not mask.any():
        return np.full(mask.shape, np.inf)
    return ndimage.distance_transform_edt(~mask, sampling=voxel_mm)


def grown(mask: Array, radius_mm: float, voxel_mm: Array) -> Array:
    return distance_mm(mask, voxel_mm) <= radius_mm + 1e-3


def shrunk(mask: Array, radius_mm: float, voxel_mm: Array) -> Array:
    return ~grown(~mask, radius_mm, voxel_mm)


def main_parts(mask: Array, weight: Array, share: float = 0.3) -> Array:
    """The connected parts that hold at least ``share`` as much weight as the heaviest does."""
    labels, count = ndimage.label(mask)
    totals = np.bincount(labels[mask], weight[mask], minlength=count + 1)
    return (totals > share * totals.max())[labels]


def volume_ml(mask: Array, grid: Grid) -> float:
    return float(mask.sum() * abs(np.linalg.det(grid.affine)) / 1000)


def spread(labels: Array, mask: Array, voxel_mm: Array) -> Array:
    """The nearest non-zero label in each voxel of ``mask``, and 0 elsewhere."""
    labels = labels.copy()
    if (mask & (labels == 0)).any():
        box = box_around(mask | (labels > 0), 0)
        nearest = ndimage.distance_transform_edt(
            labels[box] == 0, sampling=voxel_mm, return_distances=False, return_indices=True
        )
        labels[box] = labels[box][tuple(nearest)]
    return labels * mask
