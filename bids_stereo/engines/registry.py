"""The engines of each step, by name. An engine's module is imported when it is first used."""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Any, TypeVar, cast

from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.core.recipe import Engines
from bids_stereo.engines.contracts import (
    CoregEngine,
    DistortionEngine,
    MotionEngine,
    ResampleEngine,
    SurfaceEngine,
)
from bids_stereo.engines.programs import Needs, Package

E = TypeVar("E")


class _Step(Mapping[str, E]):
    """The engine ``name`` is the constant named after the step in ``engines/<name>.py``."""

    def __init__(self, step: str, *names: str) -> None:
        self.step, self.names = step, ("builtin", *names)

    def __getitem__(self, name: str) -> E:
        if name not in self.names:
            raise KeyError(name)
        return cast(E, getattr(import_module(f"bids_stereo.engines.{name}"), self.step.upper()))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


MOTION = _Step[MotionEngine]("motion", "fsl", "ants", "afni")
DISTORTION = _Step[DistortionEngine]("distortion", "fsl", "ants")
COREG = _Step[CoregEngine]("coreg", "freesurfer", "fsl", "ants")
RESAMPLE = _Step[ResampleEngine]("resample", "ants")
SURFACES = _Step[SurfaceEngine]("surfaces", "freesurfer")

BY_STEP: Mapping[str, _Step[Any]] = {
    engines.step: engines for engines in (MOTION, DISTORTION, COREG, RESAMPLE, SURFACES)
}


def require_known(step: str, name: str) -> None:
    if name not in BY_STEP[step].names:
        raise StereoError(
            f"--engine {step}={name}",
            f"This version of bids_stereo has no engine {name} for the step {step}.",
            f"Choose from: {', '.join(BY_STEP[step])}.",
            ExitCode.MISSING,
        )


def lacking(step: str, name: str) -> Problem | None:
    """Why an engine cannot run here: a missing program, licence or setting."""
    needs: Needs | None = BY_STEP[step][name].needs
    who = f"--engine {step}={name}"
    try:
        if needs is not None:
            needs.require(who)
    except StereoError as error:
        problem = error.problem
        return Problem(problem.file or who, problem.cause, problem.remedy, problem.code)
    return None


def missing_programs(chosen: Engines) -> list[Problem]:
    """What keeps the chosen engines from running. A name that a step lacks is refused at once."""
    for step, name in chosen:
        require_known(step, name)
    return [problem for step, name in chosen if (problem := lacking(step, name))]


def software(step: str, name: str) -> str:
    """The engine's package and its version, such as "ANTs 2.6.5"; empty for a built-in one."""
    needs: Needs | None = BY_STEP[step][name].needs
    if needs is None:
        return ""
    return f"{needs.package.name} {'(absent)' if lacking(step, name) else _version(needs.package)}"


@cache
def _version(package: Package) -> str:
    return package.version()
