"""Timing from files to files, which is the only way that outside programs can work.

A peer is charged for its programs alone, and not for our conversions around them. The built-in
engine is charged for reading and writing uncompressed NIfTI files, as the programs are.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import nibabel as nib
import numpy as np
from nipype.interfaces.base import core

from benchmarks.contest.frame import T, Timing, timed
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_series


def timed_programs(work: Callable[[], T]) -> tuple[T, Timing]:
    """The result of a call, and the cost of the programs that it ran through Nipype."""
    run_command, costs = core.run_command, []

    def clocked(*arguments: Any, **options: Any) -> Any:
        runtime, cost = timed(lambda: run_command(*arguments, **options))
        costs.append(cost)
        return runtime

    with patch.object(core, "run_command", clocked):
        result = work()
    if not costs:
        raise RuntimeError("The engine ran no program through Nipype, so it cannot be timed.")
    return result, Timing(sum(c.wall_s for c in costs), sum(c.cpu_s for c in costs))


def timed_with_files(
    series: Volume, work: Callable[[Volume], T], image_of: Callable[[T], Volume]
) -> tuple[T, Timing]:
    """The result and the cost of reading a series, working on it, and writing an image."""

    def save(image: Volume, path: Path) -> None:
        nib.save(nib.Nifti1Image(np.asarray(image.data, np.float32), image.affine), path)

    def whole() -> T:
        result = work(read_series(Path(folder, "in.nii")))
        save(image_of(result), Path(folder, "out.nii"))
        return result

    with tempfile.TemporaryDirectory() as folder:
        save(series, Path(folder, "in.nii"))
        return timed(whole)
