"""Finding FSL, and what all of its commands share."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Array
from bids_stereo.engines.programs import Package

HOW = (
    "Install FSL from https://fsl.fmrib.ox.ac.uk, set FSLDIR to its folder, and source "
    "$FSLDIR/etc/fslconf/fsl.sh."
)


def settings_file(name: str) -> Path:
    """One of the schedules and configurations that come with FSL."""
    if not (folder := os.environ.get("FSLDIR")):
        raise StereoError(
            "FSLDIR", "FSL needs this variable, but it is not set.", HOW, ExitCode.MISSING
        )
    path = Path(folder).absolute() / "etc" / "flirtsch" / name
    if not path.is_file():
        cause = f"{folder} is not a whole FSL: it lacks etc/flirtsch/{name}."
        raise StereoError("FSLDIR", cause, HOW, ExitCode.MISSING)
    return path


def _check() -> None:
    settings_file("bbr.sch")
    settings_file("b02b0.cnf")


def _version() -> str:
    try:
        text = (Path(os.environ["FSLDIR"]) / "etc" / "fslversion").read_text(errors="replace")
    except (KeyError, OSError):
        return "unknown"
    return text.partition(":")[0].strip() or "unknown"  # some releases append ":<commit>"


FSL = Package("FSL", HOW, _version, _check)


def interface(name: str, **inputs: Any) -> Any:
    """Nipype's interface of that name. It writes plain NIfTI, whatever FSLOUTPUTTYPE says."""
    from nipype.interfaces import fsl

    kind = getattr(fsl, name)
    kind.set_default_output_type("NIFTI")
    with warnings.catch_warnings(action="ignore"):  # PRELUDE's warns whenever it is made
        return kind(output_type="NIFTI", **inputs)


def read_matrix(path: str | Path) -> Array:
    matrix = np.array(Path(path).read_text().split(), float)
    if matrix.size != 16:
        raise ValueError(f"{Path(path).name} holds no 4 x 4 matrix")
    return matrix.reshape(4, 4)
