"""Bring a field map to a run whose head may have moved since."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import Reordering
from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume
from bids_stereo.preproc.distortion.fieldmap import FieldMap, require_image, unfold
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.register import register
from bids_stereo.preproc.resample import resample, resample_series
from bids_stereo.preproc.rigid import displacement_mm

MOST_ROUNDS = 4
SETTLED_VOXELS = 0.1


@dataclass(frozen=True, eq=False)
class PlacedField:
    """A field on a reference image's grid, in undistorted space, and the unwarped reference.

    ``covered`` is the share of the reference's tissue that lies in the tissue of the field map.
    ``doubts`` are the registration's own, in whole sentences.
    """

    field_hz: Volume
    corrected: Volume
    reference_to_fieldmap: Array
    covered: float
    doubts: tuple[str, ...] = ()


def unwarp(image: Volume, field_hz: Array, encoding: PhaseEncoding) -> Volume:
    """Correct an image or a series with a field on its own grid; NaN is outside the view."""
    series = image.like(image.data.reshape(*image.grid.shape, -1))
    still = np.tile(np.eye(4), (series.data.shape[3], 1, 1))
    corrected = resample_series(series, image.grid, still, field_hz, encoding)
    return image.like(corrected.data.reshape(image.data.shape))


def place_field(
    fieldmap: FieldMap, reference: Volume, encoding: PhaseEncoding, *, same_contrast: bool
) -> PlacedField:
    """Unwarp the distorted 3D ``reference`` and register it to the magnitude, in turn."""
    require_image(reference, "run's reference image")
    grid, reference_to_fieldmap = reference.grid, np.eye(4)
    tissue, measured = head_mask(reference), head_mask(fieldmap.magnitude)
    _covered(fieldmap.magnitude.like(measured), grid, tissue, reference_to_fieldmap)
    order = Reordering.upright(grid)
    points = order.grid(grid).points(order.array(tissue))[::17]
    field_hz = _field_on(grid, fieldmap, reference_to_fieldmap, encoding)
    corrected = unwarp(reference, field_hz, encoding)
    for _ in range(MOST_ROUNDS):
        before = reference_to_fieldmap
        fit = register(
            corrected, fieldmap.magnitude, same_contrast=same_contrast, start=before, search=False
        )
        reference_to_fieldmap = fit.fixed_to_moving
        field_hz = _field_on(grid, fieldmap, reference_to_fieldmap, encoding)
        corrected = unwarp(reference, field_hz, encoding)
        moved_mm = displacement_mm(before, reference_to_fieldmap, points)
        if moved_mm < SETTLED_VOXELS * grid.voxel_mm.min():
            break
    covered = _covered(
        fieldmap.magnitude.like(measured), grid, head_mask(corrected), reference_to_fieldmap
    )
    return PlacedField(
        reference.like(field_hz), corrected, reference_to_fieldmap, covered, fit.doubts
    )


def _field_on(grid: Grid, fieldmap: FieldMap, grid_to_map: Array, encoding: PhaseEncoding) -> Array:
    """The field on a grid: continued past the map's faces, and free of folds for this readout."""
    field = fieldmap.field_hz
    matrix = np.linalg.inv(field.affine) @ grid_to_map @ grid.affine
    field_hz = ndimage.affine_transform(
        field.data, matrix, output_shape=grid.shape, output=np.float32, order=3, mode="nearest"
    )
    step = np.eye(3)[[encoding.axis]] * encoding.voxels_per_hz
    return unfold(field_hz, step)


def _covered(measured: Volume, grid: Grid, tissue: Array, grid_to_map: Array) -> float:
    inside = resample(measured.like(measured.data.astype(np.float32)), grid, grid_to_map).data > 0
    if not inside[tissue].any():
        raise Unworkable(
            "The field map covers none of the run's tissue.",
            "Check that the field map was acquired in this session and is meant for this run.",
        )
    return float(inside[tissue].mean())
