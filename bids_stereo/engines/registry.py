"""The engines of each step, by name."""

from collections.abc import Mapping

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.recipe import Engines
from bids_stereo.engines import builtin

MOTION = {"builtin": builtin.MOTION}
DISTORTION = {"builtin": builtin.DISTORTION}
COREG = {"builtin": builtin.COREG}
RESAMPLE = {"builtin": builtin.RESAMPLE}
SURFACES = {"builtin": builtin.SURFACES}

_BY_STEP: Mapping[str, Mapping[str, object]] = {
    "motion": MOTION,
    "distortion": DISTORTION,
    "coreg": COREG,
    "resample": RESAMPLE,
    "surfaces": SURFACES,
}


def check_engines(chosen: Engines) -> None:
    """Refuse an engine that is not there, before any work and with no stand-in."""
    for step, name in chosen:
        if name not in _BY_STEP[step]:
            raise StereoError(
                f"--engine {step}={name}",
                f"This version of bids_stereo has no engine {name} for the step {step}.",
                f"Choose from: {', '.join(_BY_STEP[step])}.",
                ExitCode.MISSING,
            )
