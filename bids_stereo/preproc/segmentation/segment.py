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
from bids_stereo.preproc.segmentation import toolkit
from bids_stereo.preproc.segmentation.atlas import HINDBRAIN, Atlas, Placement, place
from bids_stereo.preproc.segmentation.brain import REMEDY, halves, rough_brain
from bids_stereo.preproc.segmentation.tissues import (
    check_brain,
    labels_of,
    levels_of,
    share_borders,
    tight_mask,
)
from bids_stereo.preproc.segmentation.voxels import (
    box_around,
    carried,
    coarse,
    cropped,
    grown,
    labels_on,
    shrunk,
    spread,
)

_COARSE_MM = 2.0
_THINNEST_MM = 20.0
_THICKEST_VOXEL_MM = 3.5
_FINE_VOXEL_MM = 1.5
_GOOD_MATCH = 0.7
_WHOLE_COVERAGE = 0.98
_MOST_ASYMMETRY = 1.15  # healthy hemispheres differ in volume by a few percent
_DOUBT_MM = 4.0  # how far a warped template may be from the truth


@dataclass(frozen=True, eq=False)
class Segmented:
    segmentation: Segmentation
    match: float | None  # the correlation with the warped template; None if it was not used
    misfit: str  # why the template was not used
    doubts: tuple[str, ...]  # signs that the result may be wrong, in sentences


def segment(t1w: Volume, atlas: Atlas, *, folder: Path, seed: int) -> Segmented:
    """Segment a head or a stripped brain. Raises Unworkable if no three-tissue brain is found.

    ANTs' files lie in ``folder`` for the time of the call.
    """
    _check_image(t1w)
    with toolkit.ants_session(folder, seed):
        head, in_head, gain = _level_head(t1w)
        image = head.like(head.data / gain)
        rough = rough_brain(image, in_head)
        try:
            placement, misfit = place(atlas, image, rough), ""
        except Unworkable as error:
            placement, misfit = None, error.problem.cause
        placed = placement.pull(atlas, image.grid) if placement else None
        brain = (placed.parts > 0 if placed else rough) & np.isfinite(image.data)
        finer_gain, first_labels = _level_brain(image, brain)
        gain = gain * finer_gain
        corrected = t1w.like(t1w.data / _everywhere(head.like(gain), t1w.grid))
        levels = levels_of(head.data / gain, first_labels)
        if not placed:  # The first rough mask lacks whatever the bias made too bright or dark.
            brain = rough_brain(head.like(head.data / gain), in_head) | brain
        box, fine, probabilities = _classify(corrected, head.like(brain), levels)
    labels = labels_of(probabilities)
    if placed:
        hemispheres, interior = _divide(fine, labels, placed)
    else:
        hemispheres, interior = halves(fine, labels > 0), np.zeros(labels.shape, bool)

    def whole(part: Array) -> Array:
        full = np.zeros(t1w.grid.shape + part.shape[3:], part.dtype)
        full[box] = part
        return full

    parts = map(whole, (probabilities, hemispheres, interior, np.zeros_like(labels)))
    doubts = _doubts(t1w.grid, hemispheres * (labels > CSF), placement)
    match = placement.match if placement else None
    return Segmented(Segmentation(corrected, *parts), match, misfit, doubts)


def _doubts(grid: Grid, sides: Array, placement: Placement | None) -> tuple[str, ...]:
    doubts = []
    if grid.voxel_mm.max() > _FINE_VOXEL_MM:
        doubts.append(
            f"The anatomy's voxels of {grid.voxel_mm.max():.1f} mm are nearly as wide as the "
            "cortex, so its borders, and depths between them, are rough."
        )
    left, right = (np.count_nonzero(sides == side) for side in (1, 2))
    if max(left, right) > _MOST_ASYMMETRY * min(left, right):
        share = left / (left + right)
        doubts.append(f"The left hemisphere holds {share:.0%} of the cerebrum. Check the contours.")
    if placement and placement.match < _GOOD_MATCH:
        doubts.append("The template fits the anatomy poorly. Check the contours.")
    if placement and placement.coverage < _WHOLE_COVERAGE:
        doubts.append(
            f"About {1 - placement.coverage:.0%} of the brain lies outside the anatomy's field of "
            "view. Borders along the cut are not the cortex's."
        )
    return tuple(doubts)


def _check_image(t1w: Volume) -> None:
    grid = t1w.grid
    lowest, highest = np.percentile(np.nan_to_num(t1w.data[::2, ::2, ::2]), [5, 99])
    if lowest < -0.1 * highest:
        cause = "Much of the image is negative, so a bias field cannot be divided out of it."
        raise Unworkable(cause, "Give an image in which air is near 0.")
    if (grid.voxel_mm * grid.shape).min() < _THINNEST_MM:
        raise Unworkable(f"The image is less than {_THINNEST_MM:.0f} mm thick.", REMEDY)
    if grid.voxel_mm.max() > _THICKEST_VOXEL_MM:
        cause = f"Voxels of {grid.voxel_mm.max():.1f} mm are wider than the cortex."
        raise Unworkable(cause, "Give a finer image, or surfaces or a rim.")


def _level_head(t1w: Volume) -> tuple[Volume, Array, Array]:
    """The head on coarse voxels, its mask, and a first estimate of the gain there."""
    head = coarse(t1w, _COARSE_MM)
    mask = head_mask(head)
    if not shrunk(np.pad(mask, 1), _THINNEST_MM / 3, head.grid.voxel_mm).any():
        raise Unworkable("The image holds no body of tissue as thick as a brain.", REMEDY)
    box = box_around(mask, 5)
    head, mask = cropped(head, box), mask[box]
    # N4 works on logarithms, in which the noise of bone and fluid would swamp the tissue.
    bright = mask & (head.data > 0.15 * np.percentile(head.data[mask], 90))
    gain = toolkit.bias_field(head, bright, finest_mm=70, shrink=4)
    return head, mask, gain


def _level_brain(image: Volume, brain: Array) -> tuple[Array, Array]:
    """The gain that is left, from the brain and then from its white matter; and its tissues."""
    gain = toolkit.bias_field(image, brain, finest_mm=50, shrink=3)
    image = image.like(image.data / gain)
    # Without enough CSF in the mask, the darkest class would be the darker half of the cortex.
    wide = ndimage.binary_dilation(brain) & (image.data < np.median(image.data[brain]))
    labels = labels_of(toolkit.classify(image, brain | wide, iterations=2))
    check_brain(image, labels)
    finer = toolkit.bias_field(image, labels == WHITE, finest_mm=35, shrink=3)
    # White matter that the bias had hidden among the grey takes part in a second fit.
    image = image.like(image.data / finer)
    white = brain & (image.data > levels_of(image.data, labels)[1:].mean())
    return gain * finer * toolkit.bias_field(image, white, finest_mm=35, shrink=2), labels


def _everywhere(gain: Volume, grid: Grid) -> Array:
    """A gain on a grid that may reach beyond its own, where it goes on as at its edge."""
    matrix = np.linalg.inv(gain.affine) @ grid.affine
    return ndimage.affine_transform(
        gain.data, matrix, output_shape=grid.shape, order=1, mode="nearest"
    )


def _classify(
    corrected: Volume, brain: Volume, levels: Array
) -> tuple[tuple[slice, ...], Volume, Array]:
    """The box around the brain in ``corrected``, its content, and the tissues' shares there."""
    voxel_mm = brain.grid.voxel_mm
    generous = carried(brain.like(grown(brain.data, _DOUBT_MM, voxel_mm)), corrected.grid)
    box = box_around(generous, 2)
    fine = cropped(corrected, box)
    certain = carried(brain.like(shrunk(brain.data, 2 * _DOUBT_MM, voxel_mm)), fine.grid)
    mask = tight_mask(fine, levels, generous[box], certain)
    # Vessels and fat would otherwise claim the brightest class.
    clipped = fine.like(np.minimum(fine.data, 1.15 * levels[2]))
    return box, fine, share_borders(fine, toolkit.classify(clipped, mask, iterations=3))


def _divide(image: Volume, labels: Array, placed: Atlas) -> tuple[Array, Array]:
    """Hemispheres and interior. The template's borders move to the image's own dark clefts."""
    voxel_mm = placed.t1w.grid.voxel_mm
    parts = spread(placed.parts, np.ones(placed.parts.shape, bool), voxel_mm)
    sure = sum(shrunk(parts == part, _DOUBT_MM, voxel_mm) for part in (1, 2, HINDBRAIN)) > 0
    # No cleft divides the corpus callosum, the thalami or the peduncles.
    sure |= grown(placed.interior, _DOUBT_MM, voxel_mm)
    seeds = labels_on(placed.t1w.like(parts * sure), image.grid)
    brain = labels > 0
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.data), 0.5 / image.grid.voxel_mm)
    divided = watershed(-smooth, seeds * brain, mask=brain)
    hemispheres = np.where(divided == HINDBRAIN, 0, divided).astype(np.uint8)
    deep = carried(placed.t1w.like(placed.deep), image.grid)
    interior = carried(placed.t1w.like(placed.interior), image.grid)
    # Ventricles differ more between people than a smooth warp can follow.
    ventricles = ndimage.binary_propagation(interior & (labels == CSF), mask=deep & (labels == CSF))
    return hemispheres, (interior | ndimage.binary_dilation(ventricles)) & (hemispheres > 0)
