"""Report sections as they are stored with the outputs, so that pages can be made again."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import TypeAdapter

from bids_stereo.core.errors import StereoError
from bids_stereo.core.results import Section
from bids_stereo.io.files import write_json

T = TypeVar("T")

FORMAT_VERSION = 1  # of everything in an output folder


def _plain(value: object) -> object:
    """JSON's own types, with null for numbers that are not finite."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_stored(path: Path, key: str, value: object) -> Path:
    """Write ``value`` as JSON, with the format's version."""
    return write_json(path, {"format": FORMAT_VERSION, key: _plain(value)})


def _refuse_newer(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StereoError(
            path,
            f"A newer bids_stereo wrote this file, in format {version}; this one reads up to "
            f"format {FORMAT_VERSION}.",
            "Update bids_stereo, or choose another output folder.",
        )


def check_format(out_dir: Path) -> None:
    """Refuse an output folder that a newer release wrote, before anything in it is changed."""
    path = out_dir / "dataset_description.json"
    # Results that were gathered by hand have no description; their own files carry the version.
    with suppress(OSError, ValueError, KeyError, TypeError):
        _refuse_newer(path, json.loads(path.read_bytes())["BidsStereoFormat"])


def read_stored(path: Path, key: str, kind: type[T]) -> T:
    try:
        stored = json.loads(path.read_bytes())
        _refuse_newer(path, stored["format"])
        return TypeAdapter(kind).validate_python(stored[key])
    except (OSError, ValueError, KeyError, TypeError) as error:
        remedy = "Delete it if it is there, and run the participant again."
        raise StereoError(
            path, f"This {key} of the results is missing or damaged.", remedy
        ) from error


def write_section(path: Path, section: Section) -> Path:
    return write_stored(path, "section", asdict(section))


def read_section(path: Path) -> Section:
    return read_stored(path, "section", Section)
