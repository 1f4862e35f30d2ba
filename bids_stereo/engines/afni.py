"""Head motion by AFNI's 3dvolreg."""

import numpy as np

from bids_stereo.core.space import Volume
from bids_stereo.engines.checks import check_motion
from bids_stereo.engines.contracts import Method, MotionEngine
from bids_stereo.engines.convert import (
    RAS_TO_LPS,
    motion_from,
    motion_target,
    to_upright,
    write_upright,
)
from bids_stereo.engines.programs import Needs, Package, run, scratch
from bids_stereo.preproc.motion import Motion


def _version() -> str:
    from nipype.interfaces.afni import Info

    parts = Info.version()
    return f"{parts[0] % 100}.{parts[1]}.{parts[2]:02}" if parts else "unknown"


AFNI = Package(
    "AFNI",
    "Install it with `micromamba install -c conda-forge afni`, and add its programs to PATH.",
    _version,
)


def estimate_motion(series: Volume, *, skip: int = 0) -> Motion:
    """3dvolreg ignores a header's obliquity, so it is given a header that has none."""
    from nipype.interfaces.afni import Volreg

    target = motion_target(series, skip)
    with scratch():
        volreg = Volreg(
            in_file=write_upright("series.nii", series),
            basefile=write_upright("target.nii", target),
            out_file="aligned.nii",
            oned_matrix_save="matrices.aff12.1D",
            interp="heptic",
            zpad=4,
        )
        finished = run(volreg, {"AFNI_COMPRESSOR": "NONE"})
        with finished.reading():
            # A row takes DICOM (LPS) points of the base to a volume.
            rows = np.loadtxt("matrices.aff12.1D", ndmin=2)
            matrices = np.tile(np.eye(4), (len(rows), 1, 1))
            matrices[:, :3] = rows.reshape(len(rows), 3, 4)
            world_to_dicom = RAS_TO_LPS @ to_upright(series.grid)
            transforms = np.linalg.inv(world_to_dicom) @ matrices @ world_to_dicom
            check_motion(transforms, series)
    return motion_from(series, transforms, skip)


MOTION = MotionEngine(
    estimate_motion,
    Method(
        "Rigid head motion was estimated for each volume by AFNI's 3dvolreg (Cox and Jesmanowicz, "
        "1999), against a typical volume of its run.",
        (
            "Cox and Jesmanowicz (1999). Real-time 3D image registration for functional MRI. "
            "Magnetic Resonance in Medicine 42, 1014-1018.",
        ),
    ),
    Needs(AFNI, ("3dvolreg", "afni")),
)
