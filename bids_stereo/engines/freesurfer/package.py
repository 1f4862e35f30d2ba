"""The installed FreeSurfer: its home, its licence and its version."""

import os
import re
from pathlib import Path

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.engines.programs import Package

SUBJECT = "subject"
PREFIXES = {"L": "lh", "R": "rh"}
_HOW = (
    "Install FreeSurfer 7 from https://surfer.nmr.mgh.harvard.edu, set FREESURFER_HOME, and source "
    "$FREESURFER_HOME/SetUpFreeSurfer.sh."
)
_HOW_TO_LICENSE = (
    "Get a free one at https://surfer.nmr.mgh.harvard.edu/registration.html, and give it with "
    "--fs-license-file."
)


def _home() -> Path:
    if not (home := os.environ.get("FREESURFER_HOME")):
        raise StereoError("FREESURFER_HOME", "The variable is not set.", _HOW, ExitCode.MISSING)
    if not Path(home).is_dir():
        cause = "FREESURFER_HOME names this folder, which does not exist."
        raise StereoError(home, cause, _HOW, ExitCode.MISSING)
    return Path(home)


def licence() -> Path:
    """As in FreeSurfer's chklc, a set FS_LICENSE is the only place that is tried."""
    home, given = _home(), os.environ.get("FS_LICENSE")
    places = [Path(given)] if given else [home / "license.txt", home / ".license"]
    for place in places:
        if os.access(place, os.R_OK) and place.is_file() and place.stat().st_size:
            return place.absolute()
    cause = "FreeSurfer's licence file is missing, empty or unreadable."
    raise StereoError(places[0], cause, _HOW_TO_LICENSE, ExitCode.MISSING)


def environment() -> dict[str, str]:
    """What the programs need. Call it before leaving the user's current folder."""
    # Version 8 would otherwise make its own brain mask and segmentation with neural networks.
    return {"FS_LICENSE": str(licence()), "FS_V8_XOPTS": "0"}


def version() -> str:
    try:
        stamp = (_home() / "build-stamp.txt").read_text(errors="replace").strip()
    except (OSError, StereoError):
        return "unknown"
    found = re.search(r"-v?([0-9]+\.[0-9]+\.[0-9]+)", stamp)
    return found[1] if found else stamp or "unknown"


def _check() -> None:
    licence()


FREESURFER = Package("FreeSurfer", _HOW, version, _check)
