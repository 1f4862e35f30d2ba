"""Head motion by MCFLIRT."""

from typing import Any

import numpy as np

from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.checks import check_motion
from bids_stereo.engines.convert import motion_from, motion_target, write_input
from bids_stereo.engines.fsl.package import interface, read_matrix
from bids_stereo.engines.programs import run, scratch
from bids_stereo.io.transforms import from_flirt
from bids_stereo.preproc.motion import Motion


def estimate_motion(series: Volume, *, skip: int = 0) -> Motion:
    with scratch():
        finished = run(command(series, skip))
        with finished.reading():
            reference_to_volumes = read_motion(series)
    return motion_from(series, reference_to_volumes, skip)


def command(series: Volume, skip: int) -> Any:
    """Write the inputs in the current folder, and give the command."""
    return interface(
        "MCFLIRT",
        ref_file=write_input("target.nii", motion_target(series, skip)).name,
        in_file=write_input("series.nii", series).name,
        out_file="aligned.nii",
        save_mats=True,
    )


def read_motion(series: Volume) -> Array:
    """``reference_to_volumes``; MCFLIRT's matrices lead the other way."""
    matrices = [read_matrix(f"aligned.nii.mat/MAT_{t:04d}") for t in range(series.data.shape[3])]
    to_reference = from_flirt(np.array(matrices), source=series.grid, target=series.grid)
    check_motion(to_reference, series)
    return np.linalg.inv(to_reference)
