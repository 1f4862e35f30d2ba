"""What Nipype's cache compares to decide whether a step must run again."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydantic import BaseModel

import bids_stereo

_LIBRARIES = (
    *("nipype", "nibabel", "nilearn", "nitransforms", "numba", "numpy", "pybids"),
    *("antspyx", "libigl", "scikit-image", "scikit-learn", "scipy"),
)
_READ_UP_TO_BYTES = 4 << 20  # a hand-edited mask may keep its size and, once copied, its time
_END_BYTES = 1 << 16  # of a larger file: an image's header, and gzip's checksum of the whole


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


@cache
def code_version() -> str:
    """The version with a digest of the source and the libraries, which can change without it."""
    sources = sorted(Path(bids_stereo.__file__).parent.rglob("*.py"))
    content = b"".join(map(Path.read_bytes, sources)) + repr(library_versions()).encode()
    return f"{bids_stereo.__version__}+{digest(content)[:12]}"


def _file_state(path: Path) -> object:
    try:
        status = path.stat()
        if not path.is_file():
            return [status.st_size, status.st_mtime_ns]
        if status.st_size <= _READ_UP_TO_BYTES:
            return digest(path.read_bytes())
        with path.open("rb") as stream:
            head = stream.read(_END_BYTES)
            stream.seek(-_END_BYTES, os.SEEK_END)
            return [status.st_size, status.st_mtime_ns, digest(head + stream.read())]
    except OSError:
        return None  # the step itself names the fault


def fingerprint(value: object) -> object:
    """``value`` in JSON's types, with the state of each file that it names."""
    if isinstance(value, Path):
        return [str(value), _file_state(value)]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if is_dataclass(value):
        return {field.name: fingerprint(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): fingerprint(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"A step cannot be given a {type(value).__name__}.")
