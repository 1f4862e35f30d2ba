"""Finding and running outside programs."""

import os
import re
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_stereo.core.errors import ExitCode, StereoError

_PLAIN_PATH = re.compile(r"[A-Za-z0-9_./-]+")
_LAST_LINES = 8


@dataclass(frozen=True)
class Package:
    """A suite of programs, such as FSL."""

    name: str
    how: str  # a sentence on how to get it
    version: Callable[[], str]  # of the installed one
    check: Callable[[], None] = lambda: None  # raises StereoError for a lacking licence or setting


@dataclass(frozen=True)
class Needs:
    package: Package
    programs: tuple[str, ...]

    def require(self, who: str) -> None:
        """Refuse, with the code for a missing program, unless all of it is there."""
        if absent := [name for name in self.programs if shutil.which(name) is None]:
            cause = f"It needs {', '.join(absent)} from {self.package.name}, which is not on PATH."
            raise StereoError(who, cause, self.package.how, ExitCode.MISSING)
        self.package.check()


@dataclass(frozen=True)
class Finished:
    """A program that ended without an error."""

    command: str
    output: str
    outputs: Any  # the interface's own

    def failure(self, what: str) -> StereoError:
        """The error for a program that ``what``, such as "wrote no transform"."""
        tail = " | ".join(
            [line for line in self.output.splitlines() if line.strip()][-_LAST_LINES:]
        )
        return StereoError(
            "",
            f"The command `{self.command}` {what}. Its output ended: {tail[-1500:] or '(none)'}",
            "No other engine took over. Try `bids_stereo check-engines`, or another --engine.",
            ExitCode.FAILED,
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the program for whatever goes wrong while its results are read and checked."""
        try:
            yield
        except (StereoError, OSError, ValueError, IndexError) as error:
            why = error.problem.cause if isinstance(error, StereoError) else str(error)
            raise self.failure(f"gave an unusable result ({why.rstrip('.')})") from error


@contextmanager
def scratch() -> Iterator[Path]:
    """An empty current folder whose path is plain, removed afterwards.

    Nipype hands a command to a shell, and the programs' own scripts split paths at spaces. So
    they get copies of the images here, and never see a path that a user chose.
    """
    parent = os.path.realpath(tempfile.gettempdir())
    with (
        tempfile.TemporaryDirectory(
            prefix="bids_stereo-", dir=parent if _PLAIN_PATH.fullmatch(parent) else "/tmp"
        ) as folder,
        chdir(folder),
    ):
        yield Path(folder)


def threads() -> int:
    """The running step's share of the processors."""
    import numba

    return int(numba.get_num_threads())


def run(interface: Any, environment: Mapping[str, str] | None = None) -> Finished:
    """Run a Nipype command-line interface in the current folder, within the step's threads."""
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"), str(threads())
    )
    interface.inputs.environ.update({**limits, **(environment or {})})
    interface.terminal_output = "allatonce"
    command = interface.cmdline
    result = interface.run(ignore_exception=True)
    runtime = result.runtime
    if (getattr(runtime, "traceback", None) or "").rstrip().endswith("KeyboardInterrupt"):
        raise KeyboardInterrupt  # Nipype takes a stop for the program's failure, and goes on
    printed = (getattr(runtime, name, None) or "" for name in ("stdout", "stderr"))
    finished = Finished(command, "\n".join(printed), result.outputs)
    code = getattr(runtime, "returncode", None)
    if code in (-signal.SIGKILL, 128 + signal.SIGKILL):  # directly, or as its shell reports it
        raise MemoryError(command)  # which is why a system kills; the job can be run again
    if code:
        raise finished.failure(f"failed with exit code {code}")
    if trace := getattr(runtime, "traceback", None):
        raise finished.failure(f"did not finish its work ({trace.strip().splitlines()[-1]})")
    return finished
