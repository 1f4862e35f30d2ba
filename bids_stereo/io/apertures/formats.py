"""The files that hold apertures: their shapes from headers alone, and their frames one by one.

A set of PNG frames counts as an array of shape (frames, rows, columns). Nothing is unpickled.
"""

import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from PIL import Image
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError, matfile_version

from bids_stereo.core.errors import StereoError
from bids_stereo.core.space import Array
from bids_stereo.io.images import require_readable

Shape = tuple[int, ...]
_KINDS = {".nii.gz": "nifti", ".nii": "nifti", **{f".{k}": k for k in ("png", "npy", "npz", "mat")}}
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, IndexError, SyntaxError, zlib.error),
    *(zipfile.BadZipFile, ImageFileError, HeaderDataError, MatReadError),
)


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
    except _DAMAGE as error:
        cause = f"The apertures cannot be read ({error})."
        raise StereoError(path, cause, "Save them again, as a plain array of numbers.") from error


def _npy_shape(stream: IO[bytes]) -> Shape:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)[0]


def _is_hdf5(path: Path) -> bool:
    """Whether a .mat file is of version 7.3, which stores its axes in reverse."""
    return bool(matfile_version(str(path))[0] == 2)


def _named_shapes(path: Path) -> dict[str, Shape]:
    if kind_of(path) == "npz":
        with zipfile.ZipFile(path) as archive:
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            return {name.removesuffix(".npy"): _npy_shape(archive.open(name)) for name in names}
    if not _is_hdf5(path):
        return {name: shape for name, shape, _ in whosmat(str(path))}
    import h5py

    with h5py.File(path) as file:
        return {name: item.shape[::-1] for name, item in file.items() if hasattr(item, "shape")}


def _choose(path: Path, shapes: Mapping[str, Shape], key: str | None) -> str:
    """The named array, or else the only one that can be a movie."""
    movies = [name for name, shape in shapes.items() if len(shape) >= 3]
    if key is None and len(movies) == 1:
        return movies[0]
    if key is not None and key in shapes:
        return key
    held = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no array"
    fault = f"There is no array {key}" if key else "It is not clear which array is the apertures"
    remedy = "Set key in the recipe's [[stimulus]] to a 3D array that is not inside a struct."
    raise StereoError(path, f"{fault}: the file holds {held}.", remedy)


def _png_shape(files: Sequence[Path]) -> Shape:
    sizes: list[tuple[int, int]] = []
    for path in files:
        with _reading(path), Image.open(path, formats=["PNG"]) as picture:
            sizes.append(picture.size)
        if sizes[-1] != sizes[0]:
            cause = f"The frame has {sizes[-1]} pixels, but {files[0].name} has {sizes[0]}."
            raise StereoError(path, cause, "Make the source match frames of one size only.")
    return len(files), *sizes[0][::-1]


def stored_shape(files: Sequence[Path], key: str | None) -> Shape:
    path, kind = files[0], kind_of(files[0])
    if kind == "png":
        return _png_shape(files)
    with _reading(path):
        if kind == "nifti":
            image: Any = nib.load(path)
            return tuple(map(int, image.shape))
        if kind == "npy":
            with path.open("rb") as stream:
                return _npy_shape(stream)
        shapes = _named_shapes(path)
        return shapes[_choose(path, shapes, key)]


def movie_shape(path: Path, shape: Shape) -> Shape:
    """The three axes of a stored shape that count: further ones must have a length of 1."""
    kept = shape if len(shape) == 3 else tuple(length for length in shape if length != 1)
    if len(kept) != 3 or 0 in kept:
        cause = f"The apertures' shape, {shape}, is not two axes of the screen and one of time."
        raise StereoError(path, cause, "Store one grey value for each pixel and frame.")
    return kept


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
    name = _choose(path, _named_shapes(path), key)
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
    if kind_of(path) == "png":
        yield from (_png_frame(file, scale) for file in files)
        return
    with _reading(path):
        array = _array(path, key)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"their values are of type {array.dtype}")
        array = array.reshape(movie_shape(path, array.shape))
        if time_axis != 2:  # a NIfTI file can be streamed along its last axis only
            array = np.moveaxis(np.asarray(array), time_axis, 2)
        for index in range(array.shape[2]):
            yield np.asarray(array[:, :, index], np.float32) / np.float32(scale or 1)
