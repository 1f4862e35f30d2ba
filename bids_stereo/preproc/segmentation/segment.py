"""The whole way from a T1-weighted image to a Segmentation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from bids_stereo.core.cortex import CSF, WHITE, Segmentation
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.resample import resample
from bids_stereo.preproc.segmentation import toolkit
from bids_stereo.preproc.segmentation.atlas import HINDBRAIN, Atlas, place
from bids_stereo.preproc.segmentation.brain import REMEDY, midline, rough_brain
from bids_stereo.preproc.segmentation.tissues import check_brain, labels_of, levels_of, tight_mask
from bids_stereo.preproc.segmentation.voxels import (
    box_around,
    carried,
    coarse,
    cropped,
    grown,
    shrunk,
)

_COARSE_MM = 2.0
_THINNEST_MM = 20.0
_THICKEST_VOXEL_MM = 3.5
_DOUBT_MM = 4.0  # how far a warped template may be from the truth


@dataclass(frozen=True, eq=False)
class Segmented:
    segmentation: Segmentation
    match: float | None  # the correlation with the warped template; None if it was not used
    misfit: str  # why the template was not used


def segment(t1w: Volume, atlas: Atlas, *, folder: Path, seed: int) -> Segmented:
    """Segment a head or a stripped brain. Raises Unworkable if no three-tissue brain is found.

    ANTs' files lie in ``folder`` for the time of the call.
    """
    _check_grid(t1w.grid)
    with toolkit.ants_session(folder, seed):
        head, gain, rough = _level_head(t1w)
        image = head.like(head.data / gain)
        try:
            placement, misfit = place(atlas, image, rough), ""
        except Unworkable as error:
            placement, misfit = None, error.problem.cause
        placed = placement.pull(atlas, image.grid) if placement else None
        brain = placed.parts > 0 if placed else rough
        gain = gain * _level_brain(image, brain)
        image = head.like(head.data / gain)
        corrected = t1w.like(t1w.data / _everywhere(head.like(gain), t1w.grid))
        box, fine, probabilities = _classify(corrected, image, brain, has_template=bool(placed))
    labels = labels_of(probabilities)
    if placed:
        hemispheres, interior = _divide(fine, labels, placed)
    else:
        plane = midline(image, brain)
        hemispheres, interior = np.zeros_like(labels), np.zeros(labels.shape, bool)
        hemispheres[labels > 0] = 1 + (fine.grid.points(labels > 0) @ plane[:3] + plane[3] > 0)

    def whole(part: Array) -> Array:
        full = np.zeros(t1w.grid.shape + part.shape[3:], part.dtype)
        full[box] = part
        return full

    parts = map(whole, (probabilities, hemispheres, interior, np.zeros_like(labels)))
    return Segmented(
        Segmentation(corrected, *parts), placement.match if placement else None, misfit
    )


def _check_grid(grid: Grid) -> None:
    if (grid.voxel_mm * grid.shape).min() < _THINNEST_MM:
        raise Unworkable(f"The image is less than {_THINNEST_MM:.0f} mm thick.", REMEDY)
    if grid.voxel_mm.max() > _THICKEST_VOXEL_MM:
        cause = f"Voxels of {grid.voxel_mm.max():.1f} mm are wider than the cortex."
        raise Unworkable(cause, "Give a finer image, or surfaces or a rim.")


def _level_head(t1w: Volume) -> tuple[Volume, Array, Array]:
    """The head on coarse voxels, a first estimate of the gain there, and a rough brain mask."""
    head = coarse(t1w, _COARSE_MM)
    mask = head_mask(head)
    if not shrunk(np.pad(mask, 1), _THINNEST_MM / 3, head.grid.voxel_mm).any():
        raise Unworkable("The image holds no body of tissue as thick as a brain.", REMEDY)
    box = box_around(mask, 5)
    head, mask = cropped(head, box), mask[box]
    gain = toolkit.bias_field(head, mask, finest_mm=70, shrink=3)
    return head, gain, rough_brain(head.like(head.data / gain), mask)


def _level_brain(image: Volume, brain: Array) -> Array:
    """The gain that is left: from the whole brain, and then, more finely, from its white matter."""
    brain = brain & np.isfinite(image.data)
    gain = toolkit.bias_field(image, brain, finest_mm=50, shrink=3)
    image = image.like(image.data / gain)
    labels = labels_of(toolkit.classify(image, brain, iterations=2))
    check_brain(image, labels)
    return gain * toolkit.bias_field(image, labels == WHITE, finest_mm=35, shrink=2)


def _everywhere(gain: Volume, grid: Grid) -> Array:
    """A gain on a grid that may reach beyond its own, where it goes on as at its edge."""
    matrix = np.linalg.inv(gain.affine) @ grid.affine
    return ndimage.affine_transform(
        gain.data, matrix, output_shape=grid.shape, order=1, mode="nearest"
    )


def _classify(
    corrected: Volume, image: Volume, brain: Array, *, has_template: bool
) -> tuple[tuple[slice, ...], Volume, Array]:
    """The box around the brain in ``corrected``, its content, and the tissues' shares there."""
    voxel_mm = image.grid.voxel_mm
    brain = brain & np.isfinite(image.data)
    levels = levels_of(image.data, labels_of(toolkit.classify(image, brain, iterations=2)))
    generous = carried(image.like(grown(brain, _DOUBT_MM, voxel_mm)), corrected.grid)
    box = box_around(generous, 2)
    fine = cropped(corrected, box)
    certain = carried(image.like(shrunk(brain, 2 * _DOUBT_MM, voxel_mm)), fine.grid)
    mask = tight_mask(fine, levels, generous[box], certain)
    clipped = fine.like(np.minimum(fine.data, 1.15 * levels[2]))
    return box, fine, toolkit.classify(clipped, mask, iterations=3)


def _divide(image: Volume, labels: Array, placed: Atlas) -> tuple[Array, Array]:
    """Hemispheres and interior. The template's borders move to the image's own dark clefts."""
    voxel_mm = placed.t1w.grid.voxel_mm

    def here(data: Array) -> Array:
        moved = resample(placed.t1w.like(data.astype(np.float32)), image.grid, method="nearest")
        return np.nan_to_num(moved.data).astype(np.uint8)

    nearest = ndimage.distance_transform_edt(
        placed.parts == 0, return_distances=False, return_indices=True
    )
    parts = placed.parts[tuple(nearest)]
    sure = sum(shrunk(parts == part, _DOUBT_MM, voxel_mm) for part in (1, 2, HINDBRAIN)) > 0
    # No cleft divides the corpus callosum, the thalami or the peduncles.
    sure |= grown(placed.interior, _DOUBT_MM, voxel_mm)
    seeds = here(parts * sure)
    brain = labels > 0
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.data), 0.5 / image.grid.voxel_mm)
    divided = watershed(-smooth, seeds * brain, mask=brain)
    hemispheres = np.where(divided == HINDBRAIN, 0, divided).astype(np.uint8)
    deep = carried(placed.t1w.like(placed.deep), image.grid)
    interior = carried(placed.t1w.like(placed.interior), image.grid)
    # Ventricles differ more between people than a smooth warp can follow.
    ventricles = ndimage.binary_propagation(interior & (labels == CSF), mask=deep & (labels == CSF))
    return hemispheres, (interior | ndimage.binary_dilation(ventricles)) & (hemispheres > 0)
