"""The files that hold apertures: their shapes from headers alone, and their frames one by one.

A set of PNG frames counts as an array of shape (frames, rows, columns). Nothing is unpickled.
"""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import nibabel as nib
import numpy as np
from PIL import Image
from scipy.io import loadmat, whosmat
from scipy.io.matlab import matfile_version

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Array
from bids_stereo.io import limits
from bids_stereo.io.apertures.model import MOST_PIXELS
from bids_stereo.io.images import require_readable

Shape = tuple[int, ...]
_KINDS = {".nii.gz": "nifti", ".nii": "nifti", **{f".{k}": k for k in ("png", "npy", "npz", "mat")}}
_MATLAB_TYPES = {
    **{name: name for name in ("double", "single")},
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
    "logical": "bool",
}
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_FEWER_FRAMES = "Keep one frame for each step of the stimulus, and set the frame duration to suit."
_FEWER_PIXELS = f"Scale the frames down: the fit uses {MOST_PIXELS} pixels along the longer side."


class Stored(NamedTuple):
    """An array as its header declares it."""

    shape: Shape
    dtype: np.dtype


def kind_of(path: Path) -> str:
    for ending, kind in _KINDS.items():
        if path.name.lower().endswith(ending):
            return kind
    cause = "Apertures cannot be read from this kind of file."
    raise StereoError(path, cause, f"Give one of {', '.join(_KINDS)} as the [[stimulus]] source.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    require_readable(path)
    try:
        yield
    except StereoError:
        raise
    except MemoryError as error:
        cause = "The apertures do not fit in memory."
        raise StereoError(path, cause, _FEWER_PIXELS, ExitCode.TRY_AGAIN) from error
    except Exception as error:  # five libraries' parsers, which fail in many ways
        cause = f"The apertures cannot be read ({error!s:.200})."
        raise StereoError(path, cause, "Save them again, as a plain array of numbers.") from error


def _npy_header(stream: IO[bytes]) -> Stored:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return Stored(shape, dtype)


def _is_hdf5(path: Path) -> bool:
    """Whether a .mat file is of version 7.3, which stores its axes in reverse."""
    return bool(matfile_version(str(path))[0] == 2)


def _named_arrays(path: Path) -> dict[str, Stored]:
    if kind_of(path) == "npz":
        with zipfile.ZipFile(path) as archive:
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            return {name.removesuffix(".npy"): _npy_header(archive.open(name)) for name in names}
    if not _is_hdf5(path):
        return {
            name: Stored(shape, np.dtype(_MATLAB_TYPES.get(kind, "object")))
            for name, shape, kind in whosmat(str(path))
        }
    import h5py

    with h5py.File(path) as file:
        # HDF5 can point into any other file of the machine; MATLAB writes no such arrays.
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        return {
            name: Stored(item.shape[::-1], item.dtype)
            for name in own
            if getattr(item := file[name], "shape", None) and not (item.external or item.is_virtual)
        }


def _choose(path: Path, arrays: Mapping[str, Stored], key: str | None) -> str:
    """The named array, or else the only one that can be a movie."""
    shapes = {name: array.shape for name, array in arrays.items()}
    movies = [name for name, shape in shapes.items() if len(shape) >= 3]
    if key is None and len(movies) == 1:
        return movies[0]
    if key is not None and key in shapes:
        return key
    held = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no array"
    fault = f"There is no array {key}" if key else "It is not clear which array is the apertures"
    remedy = "Set key in the recipe's [[stimulus]] to a 3D array that is not inside a struct."
    raise StereoError(path, f"{fault}: the file holds {held}.", remedy)


def _png_header(files: Sequence[Path]) -> Stored:
    limits.require_within(files[0], len(files), limits.APERTURE_FRAMES, "frames", _FEWER_FRAMES)
    sizes: list[tuple[int, int]] = []
    for path in files:
        with _reading(path), path.open("rb") as stream:
            if stream.read(len(_PNG_START)) != _PNG_START:
                raise ValueError("the file is not a PNG image")
            sizes.append((int.from_bytes(stream.read(4)), int.from_bytes(stream.read(4))))
        if sizes[-1] != sizes[0]:
            cause = f"The frame has {sizes[-1]} pixels, but {files[0].name} has {sizes[0]}."
            raise StereoError(path, cause, "Make the source match frames of one size only.")
    return Stored((len(files), *sizes[0][::-1]), np.dtype(np.uint8))


def read_stored(files: Sequence[Path], key: str | None) -> Stored:
    path, kind = files[0], kind_of(files[0])
    if kind == "png":
        return _png_header(files)
    with _reading(path):
        if kind == "nifti":
            image: Any = nib.load(path)
            return Stored(tuple(map(int, image.shape)), image.get_data_dtype())
        if kind == "npy":
            with path.open("rb") as stream:
                return _npy_header(stream)
        arrays = _named_arrays(path)
        return arrays[_choose(path, arrays, key)]


def movie_shape(path: Path, shape: Shape) -> Shape:
    """The three axes of a stored shape that count: further ones must have a length of 1."""
    kept = shape if len(shape) == 3 else tuple(length for length in shape if length != 1)
    if len(kept) != 3 or min(kept) < 1:
        cause = f"The apertures' shape, {shape}, is not two axes of the screen and one of time."
        raise StereoError(path, cause, "Store one grey value for each pixel and frame.")
    return kept


def check_stored(path: Path, stored: Stored, time_axis: int) -> None:
    """Refuse what is not numbers, or is past a limit, before any frame is read."""
    if stored.dtype.kind not in "biuf":
        cause = f"The apertures cannot be read (their values are of type {stored.dtype})."
        raise StereoError(path, cause, "Save them again, as a plain array of numbers.")
    sides = list(movie_shape(path, stored.shape))
    frames = sides.pop(time_axis)
    limits.require_within(path, frames, limits.APERTURE_FRAMES, "frames", _FEWER_FRAMES)
    remedy = f"{_FEWER_PIXELS} If this axis is time, set axes in the recipe's [[stimulus]]."
    limits.require_within(path, max(sides), limits.APERTURE_SIDE, "pixels along a side", remedy)
    size = math.prod(stored.shape) * stored.dtype.itemsize
    if kind_of(path) in ("png", "npy") or (kind_of(path) == "nifti" and time_axis == 2):
        limits.require_size(path, size, limits.APERTURE_STREAMED_MB, "apertures", _FEWER_PIXELS)
    else:
        thing = "apertures that are read whole"
        limits.require_size(path, size, limits.APERTURE_WHOLE_MB, thing, _FEWER_PIXELS)


def _png_frame(path: Path, scale: float | None) -> Array:
    """Grey values over the scale; what is transparent is blank."""
    with _reading(path), Image.open(path, formats=["PNG"]) as picture:
        if picture.mode.startswith("I"):
            return np.asarray(picture, np.float32) / (scale or 65535)
        if not picture.has_transparency_data:
            return np.asarray(picture.convert("L"), np.float32) / (scale or 255)
        grey, alpha = np.asarray(picture.convert("RGBA").convert("LA"), np.float32).T
        return (grey * alpha / 255).T / (scale or 255)


def _array(path: Path, key: str | None) -> Any:
    kind = kind_of(path)
    if kind == "nifti":
        image: Any = nib.load(path, keep_file_open=True)
        return image.dataobj
    if kind == "npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    name = _choose(path, _named_arrays(path), key)
    if kind == "npz":
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
    if not _is_hdf5(path):
        return loadmat(str(path), variable_names=[name])[name]
    import h5py

    with h5py.File(path) as file:
        return file[name][()].T


def stored_frames(
    files: Sequence[Path], key: str | None, time_axis: int, scale: float | None
) -> Iterator[Array]:
    """Each frame over the scale, as float32, with its two axes in the stored order."""
    path = files[0]
    check_stored(path, read_stored(files, key), time_axis)
    if kind_of(path) == "png":
        yield from (_png_frame(file, scale) for file in files)
        return
    with _reading(path):
        array = _array(path, key)
        if array.dtype.kind not in "biuf":  # a .mat file's header does not tell complex values
            raise TypeError(f"their values are of type {array.dtype}")
        array = array.reshape(movie_shape(path, array.shape))
        if time_axis != 2:  # a NIfTI file can be streamed along its last axis only
            array = np.moveaxis(np.asarray(array), time_axis, 2)
        for index in range(array.shape[2]):
            yield np.asarray(array[:, :, index], np.float32) / np.float32(scale or 1)
