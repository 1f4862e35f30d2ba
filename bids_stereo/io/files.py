"""The one writer of files: whole or not at all."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from bids_stereo.core.errors import ExitCode, StereoError


def cannot_write(path: Path, error: OSError) -> StereoError:
    return StereoError(
        path,
        f"Cannot write here ({error.strerror or error}).",
        "Choose a folder that you may write to and that has free space.",
        ExitCode.CANNOT_WRITE,
    )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same extension; it replaces ``path`` if the block succeeds."""
    scratch = path.with_name(f".part-{uuid4().hex[:8]}{''.join(path.suffixes[-2:])}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: Path, content: bytes) -> Path:
    with atomic(path) as scratch:
        scratch.write_bytes(content)
    return path


def write_text(path: Path, text: str) -> Path:
    return write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_json(path: Path, value: object) -> Path:
    text = json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False, default=os.fspath)
    return write_text(path, text + "\n")


def sidecar_path(path: Path) -> Path:
    """The JSON file that describes ``path``."""
    return path.with_name(path.name.split(".")[0] + ".json")
