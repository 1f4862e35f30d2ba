"""Images on their way to an outside program, and its estimates on their way back."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume
from bids_stereo.io.images import write_image
from bids_stereo.preproc.coregister import Placement, coregister, tolerance_mm
from bids_stereo.preproc.distortion import FieldMap
from bids_stereo.preproc.distortion.reversed import average_scans, correct_scan
from bids_stereo.preproc.motion import REFERENCE_VOLUMES, Motion, check_series
from bids_stereo.preproc.register import Registration
from bids_stereo.preproc.resample import resample

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back; ITK and DICOM use LPS
SEED = 1  # to ANTs, zero means the clock


def write_input(name: str | Path, image: Volume, tr_s: float | None = None) -> Path:
    """Write float32 with zero for what is unmeasured, since the programs do not expect NaN."""
    data = np.nan_to_num(np.asarray(image.data, np.float32), nan=0, posinf=0, neginf=0)
    if data.ndim == 4 and tr_s is None:
        tr_s = 1.0  # ITK refuses a series whose step in time is zero.
    return write_image(Path(name).absolute(), image.like(data), tr_s=tr_s)


def upright(grid: Grid) -> Grid:
    """The same voxels along the world's axes, centred on its origin, and not mirrored.

    Programs differ on what an oblique header means, but agree on this one.
    """
    steps_mm = grid.voxel_mm * [np.sign(np.linalg.det(grid.affine)), 1, 1]
    affine = np.diag([*steps_mm, 1.0])
    affine[:3, 3] = -steps_mm * (np.array(grid.shape) - 1) / 2
    return Grid(grid.shape, affine)


def to_upright(grid: Grid) -> Array:
    """``w``, from the true world to the upright one. A move ``m`` there is ``inv(w) @ m @ w``."""
    return np.asarray(upright(grid).affine @ np.linalg.inv(grid.affine))


def write_upright(name: str, image: Volume) -> Path:
    return write_input(name, Volume(image.data, upright(image.grid).affine))


def motion_target(series: Volume, skip: int) -> Volume:
    """The steady-state volume to align a run to: the nearest to the median, so a still one."""
    check_series(series, skip)
    chosen = _sample(series, skip)
    coarse = np.nan_to_num(series.data[::2, ::2, :, chosen]).astype(np.float32)
    coarse = ndimage.uniform_filter(coarse, (2, 2, 1, 1))
    distance = np.abs(coarse - np.median(coarse, axis=3, keepdims=True)).sum(axis=(0, 1, 2))
    return series.like(series.data[..., chosen[int(np.argmin(distance))]])


def motion_from(series: Volume, reference_to_volumes: Array, skip: int) -> Motion:
    """A program's transforms (time, 4, 4), with the mean of volumes that they align."""
    total = np.zeros(series.grid.shape, np.float32, order="F")
    count = np.zeros_like(total)
    for t in _sample(series, skip):
        volume = series.like(series.data[..., t])
        aligned = resample(volume, series.grid, reference_to_volumes[t], "lanczos").data
        seen = np.isfinite(aligned)
        np.add(total, aligned, out=total, where=seen)
        count += seen
    reference = series.like(total / np.where(count > 0, count, np.nan))
    return Motion(reference, np.asarray(reference_to_volumes, float))


def _sample(series: Volume, skip: int) -> list[int]:
    """Steady-state volumes at random, since a regular sample could fall in step with the task."""
    shuffled = np.random.default_rng(0).permutation(np.arange(skip, series.data.shape[3]))
    return sorted(shuffled[:REFERENCE_VOLUMES].tolist())


def fieldmap_from(
    field_hz: Volume,
    scans: Sequence[tuple[Volume, PhaseEncoding]],
    field_to_scans: Sequence[Array] | None = None,
) -> FieldMap:
    """A finite field in undistorted space, with the scans that it corrects and their mean.

    ``field_to_scans`` is the head's place in each scan; by default it did not move.
    """
    places = [np.eye(4)] * len(scans) if field_to_scans is None else field_to_scans
    hz = np.asarray(field_hz.data, np.float32)
    corrected = tuple(
        correct_scan(image, encoding, field_hz.grid, place, hz)
        for (image, encoding), place in zip(scans, places, strict=True)
    )
    return FieldMap(field_hz.like(hz), average_scans(corrected), corrected)


@dataclass(frozen=True, eq=False)
class ProgramPlacement(Placement):
    """An outside program's fit. Its ``boundary`` is only what the built-in check saw."""

    on_boundaries: bool = False  # whether the program used the white surface


def placement_from(
    epi_to_t1w: Array,
    epi: Volume,
    t1w: Volume,
    cortices: Collection[Cortex],
    *,
    program: str,
    dof: int = 6,
    on_boundaries: bool = False,
) -> Placement:
    """A program's matrix, unchanged, with the built-in fit as a second opinion on it.

    The error is the distance between the two, with that fit's own error. ``on_boundaries`` says
    that the program used the white surface, so that the report may describe the fit there.
    """
    try:
        own = coregister(epi, t1w, cortices, start=epi_to_t1w, dof=dof)
    except Unworkable as error:
        return _unchecked(
            epi_to_t1w, epi, f"{program}'s fit could not be checked. {error}", on_boundaries
        )
    gap_mm = own.distance_mm(epi_to_t1w)
    doubts = [f"In the built-in check of {program}'s fit: {doubt}" for doubt in own.doubts]
    if gap_mm > tolerance_mm(epi):
        doubts.insert(
            0, f"{program} puts the EPI {gap_mm:.1f} mm from where the built-in fit does."
        )
    boundary = own.boundary if on_boundaries else None
    return ProgramPlacement(
        epi_to_t1w=epi_to_t1w,
        error_mm=float(np.hypot(gap_mm, own.error_mm)),
        points_mm=own.points_mm,
        intensity=own.intensity,
        boundary=boundary and replace(boundary, epi_to_t1w=epi_to_t1w),
        doubts=tuple(doubts),
        notes=(f"The built-in fit, used only as a check, lies {gap_mm:.2f} mm from {program}'s.",),
        on_boundaries=on_boundaries,
    )


def _unchecked(epi_to_t1w: Array, epi: Volume, doubt: str, on_boundaries: bool) -> Placement:
    """A fit on which there is no evidence: every measure of it is NaN."""
    unknown = Registration(
        epi_to_t1w,
        moved_mm=np.nan,
        similarity_start=np.nan,
        similarity=np.nan,
        overlap=np.nan,
        error_mm=np.nan,
        distinctness=np.nan,
        found=False,
        doubts=(doubt,),
    )
    return ProgramPlacement(
        epi_to_t1w,
        np.nan,
        epi.grid.points(np.isfinite(epi.data)),
        unknown,
        None,
        (doubt,),
        on_boundaries=on_boundaries,
    )
