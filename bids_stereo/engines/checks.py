"""What any engine's result must satisfy. Each check raises ValueError, with the reason."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.preproc.distortion import FieldMap

_ROUNDING = 2e-3  # of a matrix that was written with few digits
_MOST_SCALE = 1.5
_MOST_SHIFT_MM = 1000.0  # about the world's origin, which may lie far from the head
_MOST_MOTION_MM = 50.0  # more than a head coil leaves room for
_MOST_HZ = 10_000.0  # 34 ppm at 7 T; air and tissue differ by 9


def check_affine(matrices: Array, count: int) -> None:
    """``count`` transforms that keep a head's handedness and, roughly, its size."""
    matrices = np.asarray(matrices)
    if matrices.ndim not in (2, 3) or matrices.shape[-2:] != (4, 4):
        raise ValueError(f"transforms of shape {matrices.shape} are not 4 x 4 matrices")
    matrices = matrices.reshape(-1, 4, 4)
    if len(matrices) != count:
        raise ValueError(f"there are {len(matrices)} transforms instead of {count}")
    if not np.isfinite(matrices).all():
        raise ValueError("a transform is not finite")
    if not np.allclose(matrices[:, 3], [0, 0, 0, 1], atol=_ROUNDING):
        raise ValueError("a transform's last row is not 0 0 0 1")
    if (np.linalg.det(matrices[:, :3, :3]) < 0).any():
        raise ValueError("a transform mirrors the head")
    scales = _scales(matrices)
    if scales.max() > _MOST_SCALE or scales.min() < 1 / _MOST_SCALE:
        raise ValueError(f"a transform scales the head by {scales.min():.3g} to {scales.max():.3g}")
    if (shift_mm := np.linalg.norm(matrices[:, :3, 3], axis=1).max()) > _MOST_SHIFT_MM:
        raise ValueError(f"a transform shifts the head by {shift_mm:.0f} mm")


def check_rigid(matrices: Array, count: int) -> None:
    """``count`` turns with shifts, of shape (count, 4, 4); a single one may be (4, 4)."""
    check_affine(matrices, count)
    if (off := np.abs(_scales(matrices) - 1).max()) > _ROUNDING:
        raise ValueError(f"a transform is not rigid: it changes lengths by {off:.1%}")


def _scales(matrices: Array) -> Array:
    return np.linalg.svd(np.asarray(matrices)[..., :3, :3], compute_uv=False)


def check_motion(matrices: Array, series: Volume) -> None:
    """One rigid transform a volume, of a size that a head in a coil can make."""
    check_rigid(matrices, series.data.shape[3])
    center = series.grid.center_mm
    moved_mm = max(np.linalg.norm(apply_affine(one, center) - center) for one in matrices)
    if moved_mm > _MOST_MOTION_MM:
        raise ValueError(f"the head is said to move by {moved_mm:.0f} mm within the run")


def check_image(volume: Volume, grid: Grid, count: int | None = None) -> None:
    """A 3D image on ``grid``, or ``count`` of them, with some signal. NaN is allowed."""
    shape = grid.shape if count is None else (*grid.shape, count)
    if volume.data.shape != shape:
        raise ValueError(f"an image has the shape {volume.data.shape} instead of {shape}")
    if not volume.grid.matches(grid):
        raise ValueError("an image does not lie on the grid that was given")
    volumes = [volume.data] if count is None else np.moveaxis(volume.data, 3, 0)
    if any(np.isinf(one).any() for one in volumes):
        raise ValueError("an image has infinite values")
    if not any(np.nan_to_num(one).any() for one in volumes):
        raise ValueError("an image is blank")


def check_field(volume: Volume, grid: Grid) -> None:
    """A field in Hz on ``grid``, finite everywhere and of a size that a head can cause."""
    if volume.data.shape != grid.shape or not volume.grid.matches(grid):
        raise ValueError("the field does not lie on the grid of its scans")
    if not np.isfinite(volume.data).all():
        raise ValueError("the field is not finite")
    if (peak_hz := np.percentile(np.abs(volume.data), 99)) > _MOST_HZ:
        raise ValueError(f"the field reaches {peak_hz:.0f} Hz")


def check_fieldmap(fieldmap: FieldMap, grid: Grid, scans: int) -> None:
    """A field with its magnitude, and each of so many reversed ``scans`` corrected."""
    check_field(fieldmap.field_hz, grid)
    if len(fieldmap.corrected) != scans:
        raise ValueError(f"there are {len(fieldmap.corrected)} corrected scans instead of {scans}")
    for image in (fieldmap.magnitude, *fieldmap.corrected):
        check_image(image, grid)


@contextmanager
def judging(step: str, engine: str) -> Iterator[None]:
    """Name the engine whose result fails a check."""
    try:
        yield
    except ValueError as error:
        raise StereoError(
            f"--engine {step}={engine}",
            f"The engine gave an unusable result ({error}).",
            "No other engine took over. Try `bids_stereo check-engines`, or another --engine.",
            ExitCode.FAILED,
        ) from error
