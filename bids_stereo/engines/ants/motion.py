"""Head motion by antsMotionCorr."""

import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.checks import check_motion
from bids_stereo.engines.convert import (
    RAS_TO_LPS,
    SEED,
    motion_from,
    motion_target,
    to_upright,
    write_upright,
)
from bids_stereo.engines.programs import run, scratch, threads
from bids_stereo.preproc.motion import Motion


def estimate_motion(series: Volume, *, skip: int = 0) -> Motion:
    from bids_stereo.engines.ants.interfaces import MotionCorr

    target = motion_target(series, skip)
    with scratch():
        write_upright("target.nii", target)
        write_upright("series.nii", series)
        interface = MotionCorr(
            metric="'GC[target.nii,series.nii,1,1,Regular,0.25]'",
            transform="'Rigid[0.1]'",
            iterations=[30, 20],
            sigmas=[1, 0],
            shrink_factors=[2, 1],
            fixed_reference=True,
            estimate_scales=True,
            match_histograms=False,
            random_seed=SEED,
            prefix="motion",
            num_threads=threads(),
        )
        finished = run(interface)
        with finished.reading():
            table = np.loadtxt("motionMOCOparams.csv", delimiter=",", skiprows=1, ndmin=2)
            world_to_itk = RAS_TO_LPS @ to_upright(series.grid)
            transforms = np.linalg.inv(world_to_itk) @ _matrices(table[:, 2:]) @ world_to_itk
            check_motion(transforms, series)
    return motion_from(series, transforms, skip)


def _matrices(parameters: Array) -> Array:
    """ITK's Euler transforms: angles about x, y and z, applied as y, x, z, and then a shift."""
    matrices = np.tile(np.eye(4), (len(parameters), 1, 1))
    matrices[:, :3, :3] = Rotation.from_euler("yxz", parameters[:, [1, 0, 2]]).as_matrix()
    matrices[:, :3, 3] = parameters[:, 3:]
    return matrices
