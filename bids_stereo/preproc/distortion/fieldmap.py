"""What every estimator returns, and the checks and repairs that they share."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume

LEAST_JACOBIAN = 0.05


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A field and the anatomy that it belongs to, undistorted and on one grid.

    ``field_hz`` is finite everywhere and continues smoothly beyond the tissue. ``magnitude`` is
    NaN where no scan saw the voxel. ``corrected`` holds each reversed-polarity scan after
    correction, in its own intensity units; it is empty for a measured map.
    """

    field_hz: Volume
    magnitude: Volume
    corrected: tuple[Volume, ...] = ()


def require_image(image: Volume, name: str) -> None:
    """Refuse what is not one 3D image with some contrast."""
    if image.data.ndim != 3:
        raise Unworkable(
            f"The {name} has shape {image.data.shape}, but one 3D image is needed.",
            "Give a single volume.",
        )
    values = image.data[np.isfinite(image.data)]
    if values.size == 0 or values.min() == values.max() or values.max() <= 0:
        raise Unworkable(
            f"The {name} is blank.", "Convert the scan again, or leave this field map out."
        )


def extend(data: Array, known: Array) -> Array:
    """Keep ``data`` where ``known`` (not empty), and continue it smoothly everywhere else.

    Each voxel starts from its nearest known value, and diffusion at falling widths then removes
    the seams, so the result never leaves the range of the known values.
    """
    if known.all():
        return data.astype(np.float32)
    distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
    filled = data[tuple(nearest)].astype(np.float32)
    for sigma in (4.0, 2.0, 1.0, 1.0):
        smooth = ndimage.gaussian_filter(filled, sigma, mode="nearest")
        filled = np.where(distance >= sigma, smooth, filled)
    return filled


def unfold(shift: Array, steps: Array) -> Array:
    """Smooth a shift just where it would fold a scan; ``steps`` (scans, 3) are voxels a unit."""
    axes = [axis for axis in range(3) if shift.shape[axis] > 1]
    sigma = 1.0
    while True:
        slopes = np.array([np.gradient(shift, axis=axis) for axis in axes])
        folded = np.tensordot(steps[:, axes], slopes, 1).min(axis=0) < LEAST_JACOBIAN - 1
        if not folded.any():
            return shift
        near = ndimage.maximum_filter(folded, 2 * int(sigma) + 1).astype(np.float32)
        blend = ndimage.gaussian_filter(near, sigma)
        shift = shift + blend * (ndimage.gaussian_filter(shift, sigma) - shift)
        sigma *= 1.1
