"""Small steps for testing the graph; workers import them by name."""

import multiprocessing
import os
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numba
from threadpoolctl import threadpool_info

from bids_stereo.core.errors import Unworkable


@dataclass(frozen=True)
class Copied:
    file: Path
    length: int


def copy(work, *, source):
    work.scratch("copy.txt").write_text(source.read_text())
    return Copied(work.scratch("copy.txt"), len(source.read_text()))


def join(work, *, parts, glue):
    work.scratch("joined.txt").write_text(glue.join(part.read_text() for part in parts))


def double(work, *, number):
    work.scratch("double.txt").write_text(str(2 * number))


def refuse(work):
    raise Unworkable("It is blank.", "Fill it.")


def crash(work):
    raise ZeroDivisionError("by zero")


def die(work):
    os.kill(os.getpid(), signal.SIGKILL)


def count_threads(work):
    counts = [pool["num_threads"] for pool in threadpool_info()] + [numba.get_num_threads()]
    work.scratch("threads.txt").write_text(str(max(counts)))


def run_program(work):
    with subprocess.Popen(["sleep", "60"]) as program:
        (work.bids_dir / "program.pid").write_text(str(program.pid))
        os.kill(multiprocessing.parent_process().pid, signal.SIGTERM)
