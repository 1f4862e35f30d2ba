"""The field from a reversed pair, by SyN along the phase axis."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, PhaseEncoding, Volume
from bids_stereo.engines.checks import check_field
from bids_stereo.engines.convert import (
    RAS_TO_LPS,
    SEED,
    fieldmap_from,
    opposed_pair,
    upright,
    write_upright,
)
from bids_stereo.engines.programs import run, scratch, threads
from bids_stereo.preproc.distortion import FieldMap
from bids_stereo.preproc.distortion.fieldmap import extend
from bids_stereo.preproc.resample import resample

_PARALLEL_COSINE = np.cos(np.radians(5))
# SyN holds an image's faces still, but a slab's faces cut through distorted tissue.
_PAD = 4
# A shrink factor, with its blur in voxels and its iterations.
_LEVELS = ((4, 2.0, 50), (2, 1.0, 50), (1, 0.0, 10))


def field_from_reversed(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> FieldMap:
    """Register the first scan's opposite to it. The head is taken not to have moved."""
    from nipype.interfaces.ants import Registration

    opposed_pair(scans)
    first, encoding = scans[0]
    other, other_per_hz = _opposite(scans)
    other = resample(other, first.grid, method="lanczos")
    if not (seen := np.isfinite(other.data) & np.isfinite(first.data)).any():
        raise Unworkable(
            "The scans of opposite phase encoding have no voxel in common.",
            "Check that they belong to one session and were planned on the same slices.",
        )
    axis = encoding.axis
    levels = [level for level in _LEVELS if level[0] <= max(first.grid.shape[axis] // 12, 1)]
    factors, sigmas, iterations = (list(column) for column in zip(*levels, strict=True))
    with scratch():
        syn = Registration(
            fixed_image=_write_padded("first.nii", first, seen),
            moving_image=_write_padded("other.nii", other, seen),
            transforms=["SyN"],
            transform_parameters=[(0.25, 2.0, 0.0)],
            # The weights refer to the world's axes, which in an upright header are the voxels'.
            restrict_deformation=[np.eye(3)[axis].tolist()],
            metric=["CC"],
            metric_weight=[1.0],
            radius_or_number_of_bins=[2],
            number_of_iterations=[iterations],
            shrink_factors=[factors],
            smoothing_sigmas=[sigmas],
            sigma_units=["vox"],
            winsorize_upper_quantile=0.999,
            use_histogram_matching=False,
            output_transform_prefix="pair",
            float=True,
            random_seed=SEED,
            num_threads=threads(),
        )
        finished = run(syn)
        with finished.reading():
            step_mm = (RAS_TO_LPS @ upright(first.grid).affine)[axis, axis]
            gap = _read_warp(Path("pair0Warp.nii.gz"))[..., axis] / step_mm
            field_hz = first.like(undistorted_hz(gap, axis, encoding.voxels_per_hz, other_per_hz))
            check_field(field_hz, first.grid)
    return fieldmap_from(field_hz, scans)


def _opposite(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> tuple[Volume, float]:
    """The first scan that opposes scan 0, and its shift per Hz in the voxels of scan 0."""
    first, encoding = scans[0]
    step_mm = first.affine[:3, encoding.axis]
    for image, own in scans[1:]:
        mm_per_hz = image.affine[:3, own.axis] * own.voxels_per_hz
        cosine = mm_per_hz @ step_mm / (np.linalg.norm(mm_per_hz) * np.linalg.norm(step_mm))
        if cosine * np.sign(encoding.voxels_per_hz) < -_PARALLEL_COSINE:
            return image, float(mm_per_hz @ step_mm / (step_mm @ step_mm))
    raise Unworkable(
        "ANTs warps along one axis, but no scan opposes the first to within 5 degrees.",
        "Use --engine distortion=builtin.",
    )


def _write_padded(name: str, image: Volume, seen: Array) -> str:
    return str(write_upright(name, image.like(np.pad(extend(image.data, seen), _PAD, "edge"))))


def _read_warp(path: Path) -> Array:
    """ITK's displacements (x, y, z, 3) in LPS mm, without the padding."""
    warp = np.asarray(nib.Nifti1Image.from_filename(path).dataobj, np.float32)
    return warp[_PAD:-_PAD, _PAD:-_PAD, _PAD:-_PAD, 0]


def undistorted_hz(gap: Array, axis: int, first_per_hz: float, other_per_hz: float) -> Array:
    """The field, from how many voxels further along ``axis`` the other scan shows each voxel.

    Tissue at y lies at y + f a in the first scan and at y + f b in the other. So the gap is
    f (b - a), and the value found at x in the first scan belongs at x - f a.
    """
    lines = np.moveaxis(gap / (other_per_hz - first_per_hz), axis, -1)
    voxels = np.arange(lines.shape[-1])
    places = np.maximum.accumulate(voxels - lines * first_per_hz, axis=-1)
    field_hz = np.empty(lines.shape, np.float32)
    for line in np.ndindex(lines.shape[:-1]):
        field_hz[line] = np.interp(voxels, places[line], lines[line])
    return np.moveaxis(field_hz, -1, axis)
