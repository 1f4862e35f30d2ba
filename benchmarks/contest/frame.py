"""What the races share: their data, their clock and their table."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_stereo.core.errors import StereoError
from bids_stereo.core.space import Array, PhaseEncoding, Volume
from bids_stereo.io.images import read_series
from bids_stereo.simulate.scanner import READOUT_S
from bids_stereo.simulate.truth import Truth

BUILTIN = "builtin"
_STUDY = (
    "--sessions 1 --runs 1 --volumes 66 --matrix 192 192 34 --voxel-mm 0.7 --fieldmap epi "
    "--phase-encoding j- --no-surfaces"
)

T = TypeVar("T")


@dataclass(frozen=True)
class Timing:
    wall_s: float
    cpu_s: float  # of all threads, and of child processes


@dataclass(frozen=True)
class Entry:
    """One row. Rows with the same step and data are compared with the one named `BUILTIN`."""

    step: str
    data: str
    engine: str
    timing: Timing  # of all the work
    error: float
    error_unit: str
    count: int = 1  # how many of ``unit`` that work covered; the table gives the time of one
    unit: str = "run"


def timed(work: Callable[[], T]) -> tuple[T, Timing]:
    """The result and the cost of one call. Call compiled code once before, on something small."""

    def cpu_s() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    wall_before, cpu_before = time.perf_counter(), cpu_s()
    result = work()
    return result, Timing(time.perf_counter() - wall_before, cpu_s() - cpu_before)


def note(text: str) -> None:
    """Say what is happening or was left out, apart from the table."""
    print(text, file=sys.stderr, flush=True)


def installed(step: str, engines: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Those of a registry's engines that can run here; the others are named."""
    for name, engine in engines.items():
        try:
            if engine.needs is not None:
                engine.needs.require(name)
        except StereoError as error:
            note(f"{step}: {name} is left out. {error.problem.cause}")
        else:
            yield name, engine


@dataclass(frozen=True)
class Slab:
    """A simulated run of 192 x 192 x 34 x 66 at 0.7 mm, with a reversed pair and its truth."""

    bids_dir: Path
    encoding = PhaseEncoding("j-", READOUT_S)

    @property
    def truth(self) -> Truth:
        return Truth(self.bids_dir)

    @property
    def bold(self) -> Path:
        return next(self.bids_dir.glob("sub-01/*/func/*_bold.nii.gz"))

    @cached_property
    def series(self) -> Volume:
        return read_series(self.bold)

    @property
    def pair(self) -> list[tuple[Path, PhaseEncoding]]:
        """The scan that is encoded like the run, then the reversed one; three volumes each."""
        paths = [next(self.bids_dir.glob(f"sub-01/*/fmap/*-{d}_epi.nii.gz")) for d in ("AP", "PA")]
        return list(zip(paths, (self.encoding, PhaseEncoding("j", READOUT_S)), strict=True))

    def field_and_brain(self, scan: Path) -> tuple[Array, Array]:
        """The true field in Hz and brain mask on the grid, undistorted, in a scan's first pose."""
        grid = self.series.grid.moved(np.linalg.inv(self.truth.head_to_scanner(scan)[0]))
        return np.nan_to_num(self.truth.on("field", grid)), self.truth.brain(grid)


@dataclass(frozen=True)
class Setting:
    threads: int
    cache: Path
    data: Path  # the folder of public data sets

    @cached_property
    def slab(self) -> Slab:
        """Simulated on first use, and kept in the cache."""
        folder = self.cache / "slab"
        if not folder.exists():
            note(f"Simulating the slab in {folder}")
            self.cache.mkdir(parents=True, exist_ok=True)
            command = Path(sys.executable).with_name("bids_stereo")
            with tempfile.TemporaryDirectory(dir=self.cache) as unfinished:
                made = Path(unfinished, "slab")
                arguments = [command, "simulate", "disparity", made, *_STUDY.split()]
                subprocess.run(arguments, check=True, stdout=sys.stderr)
                made.rename(folder)
        return Slab(folder)

    def public(self, name: str) -> Path | None:
        """The folder of a public data set, or None with a note."""
        if (self.data / name).is_dir():
            return self.data / name
        note(f"{name} is not in {self.data}, so its rows are left out. Give --data.")
        return None


def table(entries: Sequence[Entry]) -> str:
    """Markdown, with times for one unit of work and their ratios to the built-in engine's."""
    ours = {(entry.step, entry.data): entry for entry in entries if entry.engine == BUILTIN}
    lines = [
        "| Step | Data | Engine | Work | Wall s | CPU s | Error | Wall ratio | CPU ratio |",
        "|---|---|---|---|--:|--:|--:|--:|--:|",
    ]
    for entry in entries:
        own = ours[entry.step, entry.data]
        wall_s, cpu_s = entry.timing.wall_s / entry.count, entry.timing.cpu_s / entry.count
        cells = (
            entry.step,
            entry.data,
            entry.engine,
            f"{entry.count} {entry.unit}{'s' * (entry.count != 1)}",
            f"{wall_s:.3g}",
            f"{cpu_s:.3g}",
            f"{entry.error:.3g} {entry.error_unit}".strip(),
            f"{wall_s * own.count / own.timing.wall_s:.1f}",
            f"{cpu_s * own.count / own.timing.cpu_s:.1f}",
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
