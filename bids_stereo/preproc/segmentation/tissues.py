"""CSF, grey and white matter inside a brain mask."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.segmentation.brain import BRIGHTEST_TISSUE, REMEDY, closed
from bids_stereo.preproc.segmentation.voxels import distance_mm, grown, main_parts, shrunk

_DURA_MM = 1.8  # Half the thickness of the thickest sheet that is peeled off the brain.
_MARGIN_MM = 1.5


def labels_of(probabilities: Array) -> Array:
    """The likeliest of CSF, GREY and WHITE in each voxel, and 0 outside the brain."""
    return ((probabilities.argmax(axis=-1) + 1) * probabilities.any(axis=-1)).astype(np.uint8)


def levels_of(image: Array, labels: Array) -> Array:
    """The brightness of CSF, grey and white matter."""
    if not all((labels == tissue).any() for tissue in (CSF, GREY, WHITE)):
        raise Unworkable("The image does not show three tissues.", REMEDY)
    return np.array([np.median(image[labels == tissue]) for tissue in (CSF, GREY, WHITE)])


def share_borders(image: Volume, probabilities: Array) -> Array:
    """Correct two leanings of Gaussian classes, which know nothing of mixed voxels.

    White matter's class is the narrowest and loses its border to grey, so a voxel on that border
    is shared out by its brightness. A young brain has so little pure CSF that the darkest class
    can spread into the cortex, so what lies two thirds of the way to grey matter is grey.
    """
    labels, values = labels_of(probabilities), np.nan_to_num(image.data)
    _, grey_level, white_level = levels_of(values, labels)
    pure_csf = np.percentile(values[labels == CSF], 10)
    way = (values - pure_csf) / (grey_level - pure_csf)
    csf = np.minimum(probabilities[..., 0], np.clip(0.5 + 2 * (2 / 3 - way), 0, 1))
    is_white = labels == WHITE
    border = ndimage.binary_dilation(is_white, np.ones((3, 3, 3))) & ~ndimage.binary_erosion(
        is_white
    )
    share = np.clip((values - grey_level) / (white_level - grey_level), 0, 1 - csf)
    white = np.where(border, share, probabilities[..., 2])
    shares = np.stack([csf, np.maximum(1 - csf - white, 0), white], axis=-1, dtype=np.float32)
    return shares * (labels > 0)[..., None]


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

    The mask ends a little way into the CSF, so that the pia lies inside it.
    """
    values, voxel_mm = np.nan_to_num(image.data), image.grid.voxel_mm
    csf, grey, white = levels
    tissue = generous & (values > (csf + grey) / 2) & (values < BRIGHTEST_TISSUE * white)
    bright = tissue & (values > (grey + white) / 2)
    # Scalp is bright too, but has no part deep in the mask.
    body = main_parts(bright, certain if (certain & bright).any() else bright)
    thick = shrunk(tissue, max(_DURA_MM, voxel_mm.min()), voxel_mm) | body
    brain = tissue & grown(main_parts(thick, body), _DURA_MM + voxel_mm.min(), voxel_mm)
    margin = grown(brain, max(_MARGIN_MM, voxel_mm.max()), voxel_mm)
    fluid = margin & (values <= (csf + grey) / 2)
    return (closed(brain | certain, voxel_mm) | fluid) & np.isfinite(image.data)
