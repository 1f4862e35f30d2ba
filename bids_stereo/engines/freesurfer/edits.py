"""Our brain mask, segmentation and hand edits, as edits to recon-all's own volumes."""

from pathlib import Path

import numpy as np
from nibabel import freesurfer

from bids_stereo.core.cortex import CSF, GREY, WHITE, Segmentation
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.segmentation.voxels import labels_on

# FreeSurfer's mri.h: WM_EDITED_OFF_VAL, WM_MIN_VAL and WM_EDITED_ON_VAL.
_ERASED, _LEAST_WHITE, _ADDED = 1, 5, 255
_NEAR_CORTEX = (0, 2, 3, 41, 42)  # in an aseg: unknown, and each side's white matter and cortex
_SURE = 0.9
_WIDEST_MM = 256


def cropped_t1w(found: Segmentation) -> Volume:
    """At most 256 mm about the brain, since recon-all refuses a wider image."""
    grid, brain = found.t1w.grid, found.probabilities.any(axis=-1)
    box, affine = [], grid.affine.copy()
    for axis, (length, step_mm) in enumerate(zip(grid.shape, grid.voxel_mm, strict=True)):
        width = min(length, int(_WIDEST_MM / step_mm + 1e-3))
        held = np.flatnonzero(np.any(brain, axis=tuple({0, 1, 2} - {axis})))
        first = int(np.clip((held[0] + held[-1] + 1 - width) // 2, 0, length - width))
        box.append(slice(first, first + width))
        affine[:3, 3] += first * grid.affine[:3, axis]
    return Volume(found.t1w.data[tuple(box)].clip(0), affine)


def _on(grid: Grid, found: Segmentation, mask: Array) -> Array:
    return labels_on(found.t1w.like(mask), grid) > 0


def _write_like(model: Path, values: Array, path: Path) -> None:
    image = freesurfer.MGHImage.from_filename(model)
    freesurfer.MGHImage(values.astype(np.uint8), image.affine, image.header).to_filename(path)


def give_brain_mask(subject: Path, found: Segmentation) -> None:
    """In place of the skull strip. What was marked as dura or as outside is left out too."""
    mri = subject / "mri"
    image = read_volume(mri / "T1.mgz")
    brain = found.probabilities.any(axis=-1) & ((found.fixed != CSF) | found.interior)
    masked = np.where(_on(image.grid, found, brain), image.data, 0)
    for name in ("brainmask.auto.mgz", "brainmask.mgz"):
        _write_like(mri / "T1.mgz", masked, mri / name)


def give_white_matter(subject: Path, found: Segmentation) -> None:
    """Overrule wm.mgz where we are sure. Its filled ventricles and deep nuclei are never erased."""
    mri = subject / "mri"
    wm, aseg = read_volume(mri / "wm.mgz"), read_volume(mri / "aseg.presurf.mgz")
    near_cortex = np.isin(aseg.data, _NEAR_CORTEX)
    share, free = found.probabilities[..., WHITE - 1], (found.hemispheres > 0) & (found.fixed == 0)
    not_white = (free & (share <= 1 - _SURE)) | np.isin(found.fixed, (CSF, GREY))
    add = _on(wm.grid, found, free & (share >= _SURE)) & near_cortex
    add |= _on(wm.grid, found, found.fixed == WHITE)
    erase = _on(wm.grid, found, not_white & ~found.interior) & near_cortex
    is_white = wm.data >= _LEAST_WHITE
    edited = np.select([add & ~is_white, erase & is_white], [_ADDED, _ERASED], wm.data)
    _write_like(mri / "wm.mgz", edited, mri / "wm.mgz")
