"""Several segmentations made one, after de Hollander et al. (2021).

They weighted hand-made masks five times as much as a program. Here such masks decide outright,
so that no number of programs can outvote them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE, Segmentation
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.resample import resample
from bids_stereo.preproc.segmentation.atlas import HINDBRAIN
from bids_stereo.preproc.segmentation.tissues import labels_of
from bids_stereo.preproc.segmentation.voxels import spread

# Programs agree on white matter at about 0.9; a shift of 3 mm or another brain gives under 0.75.
_LEAST_DICE = 0.75
_REMEDY = "Check its codes, and that it was made from this anatomy and lies in its world."


def ballot(tissues: Volume, t1w: Volume, ours: Segmentation | None) -> Array:
    """Labels on any grid as shares (x, y, z, 3) of the T1w's voxels; NaN beyond their grid.

    Raises Unworkable if they do not describe this image.
    """
    each = np.stack([tissues.data == tissue for tissue in (CSF, GREY, WHITE)], axis=-1)
    shares = resample(tissues.like(each.astype(np.float32)), t1w.grid).data
    grey, white = (np.isfinite(t1w.data) & (shares[..., t - 1] > 0.5) for t in (GREY, WHITE))
    if not (grey.any() and white.any()):
        raise Unworkable("It has no grey and white matter inside the anatomy.", _REMEDY)
    # Only touching voxels are compared, so that a bias field does not matter.
    inner, outer = white & ndimage.binary_dilation(grey), grey & ndimage.binary_dilation(white)
    if not inner.any() or np.median(t1w.data[inner]) < 1.05 * np.median(t1w.data[outer]):
        raise Unworkable("Its white matter is no brighter than its grey in the anatomy.", _REMEDY)
    if ours:
        own = (labels_of(ours.probabilities) == WHITE) & np.isfinite(shares[..., 0])
        dice = 2 * (own & white).sum() / (own.sum() + white.sum())
        if dice < _LEAST_DICE:
            cause = f"Its white matter overlaps the built-in one with a Dice of only {dice:.2f}."
            raise Unworkable(cause, _REMEDY)
    return shares


def vote(ballots: Sequence[Array], weights: Sequence[float]) -> Array:
    """The weighted mean of tissue shares (x, y, z, 3). NaN abstains; outside counts as CSF."""
    total, voters = np.zeros(ballots[0].shape, np.float32), np.zeros(ballots[0].shape[:3], "f4")
    for shares, weight in zip(ballots, weights, strict=True):
        total += weight * np.nan_to_num(shares)
        voters += weight * np.isfinite(shares[..., 0])
    total /= np.maximum(voters, 1e-9)[..., None]
    brain = total.sum(axis=-1) > 0.499
    total[..., 0] = np.maximum(1 - total[..., 1:].sum(axis=-1), 0)
    # Some programs label no CSF over the cortex, but the pia must lie inside the mask.
    total[~(brain | ndimage.binary_dilation(total[..., 0] < 0.5))] = 0
    return total


def parts_of(segmentation: Segmentation) -> Array:
    """1 and 2 in the cerebrum, HINDBRAIN in the rest of the brain, and 0 outside."""
    rest = segmentation.probabilities.any(axis=-1) & (segmentation.hemispheres == 0)
    return np.where(rest, HINDBRAIN, segmentation.hemispheres)


def assemble(t1w: Volume, probabilities: Array, parts: Array, interior: Array) -> Segmentation:
    """A Segmentation in which each voxel of the brain belongs to the nearest of ``parts``."""
    parts = spread(parts, probabilities.sum(axis=-1) > 0, t1w.grid.voxel_mm)
    hemispheres = np.where(parts == HINDBRAIN, 0, parts).astype(np.uint8)
    fixed = np.zeros_like(hemispheres)
    return Segmentation(t1w, probabilities, hemispheres, interior & (hemispheres > 0), fixed)


def correct(voted: Segmentation, not_brain: Array, drawn: Mapping[int, Array]) -> Segmentation:
    """Make ``not_brain`` CSF, and then give the masks ``drawn``, by tissue, the last word.

    Where drawn masks contradict each other, none of them counts. Drawn grey and white matter
    belong to the cerebrum, also where the vote saw no brain or the cerebellum.
    """
    fixed = np.where(not_brain, CSF, 0).astype(np.uint8)
    agreed = sum(mask.astype(np.uint8) for mask in drawn.values()) == 1
    interior = voted.interior.copy()
    for tissue, mask in drawn.items():
        fixed[mask & agreed] = tissue
        if tissue != WHITE:
            interior[mask & agreed] = False
    added = fixed > CSF
    decided = added | ((fixed == CSF) & voted.probabilities.any(axis=-1))
    probabilities = voted.probabilities.copy()
    probabilities[decided] = np.eye(3)[fixed[decided] - 1]
    hemispheres = spread(
        voted.hemispheres, added | (voted.hemispheres > 0), voted.t1w.grid.voxel_mm
    )
    return replace(
        voted, probabilities=probabilities, hemispheres=hemispheres, interior=interior, fixed=fixed
    )
