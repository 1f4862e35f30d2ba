"""Reading and writing NIfTI images, and reading FreeSurfer's."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.io.files import atomic, sidecar_path, write_json

_REPLACE = "Copy or convert the image again."
_ZIPPED = (".gz", ".mgz")
_MGH = (".mgz", ".mgh")
_MGH_OFFSET = 284
_TO_MM = {"meter": 1e3, "micron": 1e-3}
_TO_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_DAMAGE: tuple[Any, ...] = (  # isal's stubs declare its error as an instance
    *(OSError, EOFError, ValueError, KeyError),
    *(isal_zlib.error, HeaderDataError, WrapStructError),
)


@dataclass(frozen=True)
class Header:
    """What can be known of an image without reading its voxels."""

    grid: Grid
    volumes: int
    step: float  # the fourth pixdim, as stored
    step_unit_s: float | None  # its unit in seconds; None where the header names no unit of time
    warnings: tuple[Problem, ...]


def require_readable(path: Path) -> None:
    """Name a file that is missing, empty or not to be read."""
    if not path.exists():
        linked = path.is_symlink()
        raise StereoError(
            path,
            "The link points to nothing." if linked else "The file does not exist.",
            "Fetch its content with `datalad get`." if linked else "Put it back.",
            ExitCode.MISSING,
        )
    if not os.access(path, os.R_OK):
        cause, remedy = "The file may not be read.", "Give yourself read access."
        raise StereoError(path, cause, remedy, ExitCode.MISSING)
    if path.stat().st_size == 0:
        raise StereoError(path, "The file is empty.", _REPLACE)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], Any]]:
    """Yield the open stream and its header, in NIfTI's terms; damage becomes a StereoError."""
    require_readable(path)
    try:
        with path.open("rb") as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            if zipped != (path.suffix in _ZIPPED):
                cause = "is gzipped but not named .gz" if zipped else "is named .gz but not gzipped"
                raise StereoError(path, f"The file {cause}.", "Rename it, or convert it again.")
            stream: Any = igzip.IGzipFile(fileobj=raw, mode="rb") if zipped else raw
            yield stream, _parse_header(path, stream)
    except _DAMAGE as error:
        raise StereoError(
            path, f"The image is damaged or cut short ({error}).", _REPLACE
        ) from error


def _mgh_header(path: Path, stream: IO[bytes]) -> Any:
    """FreeSurfer's header as a NIfTI one: both formats store their voxels in the same order."""
    start = stream.read(_MGH_OFFSET)
    if len(start) < _MGH_OFFSET or start[:4] != b"\0\0\0\1":
        raise StereoError(path, "The file is not an image in FreeSurfer's format.", _REPLACE)
    # Without this flag, nibabel makes up an orientation.
    placed = int.from_bytes(start[28:30], signed=True) > 0
    mgh = MGHHeader(start[: MGHHeader.template_dtype.itemsize], check=False)
    header = nib.Nifti1Header(endianness=">")
    header.set_data_shape(mgh.get_data_shape())
    header.set_data_dtype(mgh.get_data_dtype())
    header.set_sform(mgh.get_affine(), code=int(placed))
    return header


def _data_offset(path: Path, header: Any) -> int:
    if path.suffix in _MGH:
        return _MGH_OFFSET
    return int(max(header.get_data_offset(), header.single_vox_offset))


def _parse_header(path: Path, stream: IO[bytes]) -> Any:
    if path.suffix in _MGH:
        return _mgh_header(path, stream)
    start = stream.read(nib.Nifti2Header.sizeof_hdr)
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(start):
            return kind(start[: kind.sizeof_hdr], check=False)
    raise StereoError(path, "The file is not a NIfTI image.", _REPLACE)


def _placement(path: Path, header: Any, shape: tuple[int, ...]) -> tuple[Array, list[Problem]]:
    """The sform if there is one, else the qform; in mm."""
    if not header["sform_code"] and not header["qform_code"]:
        raise StereoError(
            path,
            "The qform and sform codes are both 0, so left and right are unknown.",
            "Convert the image again, or set its orientation from a source you trust.",
        )
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # NIfTI-1: a qfac of 0 is read as 1
    affine = header.get_sform() if header["sform_code"] else header.get_qform()
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise StereoError(path, "The header's affine is singular or not finite.", _REPLACE)
    warnings = []
    if header["sform_code"] and header["qform_code"]:
        corners = (np.indices((2, 2, 2)).reshape(3, -1).T) * (np.array(shape[:3]) - 1)
        apart_mm = np.linalg.norm(apply_affine(affine - header.get_qform(), corners), axis=1).max()
        if apart_mm > 0.25 * np.linalg.norm(affine[:3, :3], axis=0).min():
            cause = f"The qform and sform disagree by up to {apart_mm:.1f} mm; the sform is used."
            warnings.append(Problem(str(path), cause, "Check that the sform is the right one."))
    affine[:3] *= _TO_MM.get(header.get_xyzt_units()[0], 1.0)
    return affine, warnings


def _describe(path: Path, header: Any) -> Header:
    shape = (*header.get_data_shape(), 1, 1, 1)
    if min(shape) < 1 or max(shape[4:], default=1) > 1:
        cause = f"The image's shape, {header.get_data_shape()}, is not that of a 3D or 4D image."
        raise StereoError(path, cause, _REPLACE)
    if header.get_data_dtype().kind not in "iuf":
        cause = f"The voxels are of type {header.get_value_label('datatype')}."
        raise StereoError(path, cause, "Store real numbers, such as the magnitude.")
    affine, warnings = _placement(path, header, shape)
    return Header(
        grid=Grid((shape[0], shape[1], shape[2]), affine),
        volumes=shape[3],
        step=float(header["pixdim"][4]),
        step_unit_s=_TO_SECONDS.get(header.get_xyzt_units()[1]),
        warnings=tuple(warnings),
    )


def _cut_short(path: Path) -> StereoError:
    return StereoError(path, "The image is cut short: it ends before its last voxel.", _REPLACE)


def read_header(path: Path) -> Header:
    """Read and check an image's header alone."""
    with _opened(path) as (_, header):
        described = _describe(path, header)
        needed = described.grid.size * described.volumes * header.get_data_dtype().itemsize
        if path.suffix not in _ZIPPED and path.stat().st_size < header.get_data_offset() + needed:
            raise _cut_short(path)
        return described


def read_series(path: Path, volumes: int | None = None) -> Volume:
    """Read the first ``volumes`` volumes (default all) as scaled float32, shape (x, y, z, time).

    It reads one volume at a time, since nibabel would hold a scaled series in float64 first.
    Infinite values become NaN.
    """
    with _opened(path) as (stream, header):
        described = _describe(path, header)
        grid, dtype = described.grid, header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        count = described.volumes if volumes is None else min(volumes, described.volumes)
        data = np.empty((*grid.shape, count), np.float32, order="F")
        stream.seek(_data_offset(path, header))
        for index in range(count):
            raw = stream.read(grid.size * dtype.itemsize)
            if len(raw) < grid.size * dtype.itemsize:
                raise _cut_short(path)
            values = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            if slope is not None and (slope, intercept) != (1, 0):
                values = values * slope + intercept
            volume = data[..., index]
            volume[...] = values
            if values.dtype.kind == "f":
                np.copyto(volume, np.nan, where=np.isinf(volume))
        while stream.read(1 << 24):  # gzip compares its checksum only at the end
            pass
    return Volume(data, grid.affine)


def read_volume(path: Path) -> Volume:
    """Read a 3D image as scaled float32; a 4D file must hold a single volume."""
    series = read_series(path)
    if series.data.shape[3] != 1:
        cause = f"A 3D image is expected, but this one has {series.data.shape[3]} volumes."
        raise StereoError(path, cause, "Give a single volume.")
    return series.like(series.data[..., 0])


def write_image(
    path: Path,
    volume: Volume,
    sidecar: Mapping[str, object] | None = None,
    tr_s: float | None = None,
) -> Path:
    """Write masks as uint8, labels as they are and all else as float32; qform and sform agree."""
    data = volume.data
    dtype = {"b": np.uint8, "f": np.float32}.get(data.dtype.kind, data.dtype)
    image = nib.Nifti1Image(data.astype(dtype, copy=False), volume.affine)
    image.set_qform(volume.affine, code="scanner")
    image.set_sform(volume.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec" if tr_s else None)
    if tr_s:
        image.header["pixdim"][4] = tr_s
    with atomic(path) as scratch, scratch.open("wb") as raw:
        if path.suffix == ".gz":
            with igzip.IGzipFile(filename="", fileobj=raw, mode="wb", mtime=0) as stream:
                image.to_stream(stream)
        else:
            image.to_stream(raw)
    if sidecar is not None:
        write_json(sidecar_path(path), sidecar)
    return path
