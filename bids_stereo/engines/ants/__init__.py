"""The engines of ANTs."""

from bids_stereo.engines.ants.coreg import coregister
from bids_stereo.engines.ants.distortion import field_from_reversed
from bids_stereo.engines.ants.motion import estimate_motion
from bids_stereo.engines.ants.resample import resample_series
from bids_stereo.engines.contracts import (
    CoregEngine,
    DistortionEngine,
    Method,
    MotionEngine,
    ResampleEngine,
)
from bids_stereo.engines.programs import Needs, Package


def _version() -> str:
    from nipype.interfaces.ants.base import Info

    return str(Info.version() or "unknown")


ANTS = Package(
    "ANTs",
    "Install it with `micromamba install -c conda-forge ants`, and add its programs to PATH.",
    _version,
)
_TOOLKIT = (
    "Avants, Tustison, Song, Cook, Klein and Gee (2011). A reproducible evaluation of ANTs "
    "similarity metric performance in brain image registration. NeuroImage 54, 2033-2044."
)
_SYN = (
    "Avants, Epstein, Grossman and Gee (2008). Symmetric diffeomorphic image registration with "
    "cross-correlation: evaluating automated labeling of elderly and neurodegenerative brain. "
    "Medical Image Analysis 12, 26-41."
)

MOTION = MotionEngine(
    estimate_motion,
    Method(
        "Rigid head motion was estimated for each volume by antsMotionCorr (Avants et al., 2011), "
        "against a typical volume of its run.",
        (_TOOLKIT,),
    ),
    Needs(ANTS, ("antsMotionCorr", "antsRegistration")),
)

DISTORTION = DistortionEngine(
    field_from_reversed,
    Method(
        "The off-resonance field was estimated by registering two scans of opposite phase encoding "
        "with ANTs' SyN (Avants et al., 2008), restricted to the phase axis.",
        (_SYN,),
    ),
    from_phase=None,
    phase_method=None,
    needs=Needs(ANTS, ("antsRegistration",)),
)

COREG = CoregEngine(
    coregister,
    Method(
        "The reference run was registered to the T1w image by mutual information, with "
        "antsRegistration (Avants et al., 2011).",
        (_TOOLKIT,),
    ),
    Method("ANTs did not use the white surface."),
    Needs(ANTS, ("antsRegistration",)),
)

RESAMPLE = ResampleEngine(
    resample_series,
    Method(
        "All spatial corrections were composed and applied in one Lanczos interpolation by "
        "antsApplyTransforms (Avants et al., 2011), onto the reference run's own voxel grid; "
        "voxels that left the slab were marked as unmeasured.",
        (_TOOLKIT,),
    ),
    Needs(ANTS, ("antsApplyTransforms", "antsRegistration")),
)
