"""CSF, grey and white matter inside a brain mask."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.segmentation.brain import BRIGHTEST_TISSUE, REMEDY, closed
from bids_stereo.preproc.segmentation.voxels import distance_mm, grown, main_parts, shrunk

_DURA_MM = 1.8  # Half the thickness of the thickest sheet that is peeled off the brain.


def labels_of(probabilities: Array) -> Array:
    """The likeliest of CSF, GREY and WHITE in each voxel, and 0 outside the brain."""
    return ((probabilities.argmax(axis=-1) + 1) * probabilities.any(axis=-1)).astype(np.uint8)


def levels_of(image: Array, labels: Array) -> Array:
    """The brightness of CSF, grey and white matter."""
    if not all((labels == tissue).any() for tissue in (CSF, GREY, WHITE)):
        raise Unworkable("The image does not show three tissues.", REMEDY)
    return np.array([np.median(image[labels == tissue]) for tissue in (CSF, GREY, WHITE)])


def check_brain(image: Volume, labels: Array) -> None:
    """Refuse classes that are not a body of white matter in a darker sheet of grey.

    Any image falls into three classes. The limits are far outside the range of real brains.
    """
    _, grey_level, white_level = levels_of(image.data, labels)
    grey, white, voxel_mm = labels == GREY, labels == WHITE, image.grid.voxel_mm
    depth_mm = distance_mm(labels == 0, voxel_mm)
    faults = {
        "the two brighter classes hardly differ": grey_level > 0.9 * white_level,
        "their shares are not a brain's": not 0.15 < white.sum() / (grey | white).sum() < 0.85,
        "the brightest is scattered": main_parts(white, white).sum() < 0.7 * white.sum(),
        "the brightest lies outermost": depth_mm[white].mean() < depth_mm[grey].mean(),
        "the middle one is no thin sheet": np.median(distance_mm(white, voxel_mm)[grey]) > 6,
    }
    found = [fault for fault, present in faults.items() if present]
    if found:
        cause = f"The image's three classes are not CSF, grey and white matter: {'; '.join(found)}."
        raise Unworkable(cause, REMEDY)


def tight_mask(image: Volume, levels: Array, generous: Array, certain: Array) -> Array:
    """The brain without the dura, vessels and marrow that a ``generous`` mask takes in.

    The mask ends one voxel into the CSF, so that the pia lies inside it.
    """
    values, voxel_mm = np.nan_to_num(image.data), image.grid.voxel_mm
    csf, grey, white = levels
    tissue = generous & (values > (csf + grey) / 2) & (values < BRIGHTEST_TISSUE * white)
    bright = tissue & (values > (grey + white) / 2)
    body = main_parts(bright, bright)
    thick = shrunk(tissue, max(_DURA_MM, voxel_mm.min()), voxel_mm) | body
    brain = tissue & grown(main_parts(thick, body), _DURA_MM + voxel_mm.min(), voxel_mm)
    fluid = ndimage.binary_dilation(brain) & (values <= (csf + grey) / 2)
    return (closed(brain | certain, voxel_mm) | fluid) & np.isfinite(image.data)
