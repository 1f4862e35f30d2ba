"""The engines that need nothing but pip."""

from bids_stereo.engines.contracts import (
    CoregEngine,
    DistortionEngine,
    Method,
    MotionEngine,
    ResampleEngine,
    SurfaceEngine,
)
from bids_stereo.preproc.coregister import coregister
from bids_stereo.preproc.distortion import field_from_phase, field_from_reversed
from bids_stereo.preproc.meshing import make_surfaces
from bids_stereo.preproc.motion import estimate_motion
from bids_stereo.preproc.resample import resample_series

MOTION = MotionEngine(
    estimate_motion,
    Method(
        "Rigid head motion was estimated for each volume, against a reference made from its run."
    ),
)

DISTORTION = DistortionEngine(
    field_from_reversed,
    Method(
        "The off-resonance field was estimated from scans of opposite phase encoding, as a smooth "
        "field with intensity modulation and movement between the scans (the model of Andersson "
        "et al., 2003).",
        (
            "Andersson, Skare and Ashburner (2003). How to correct susceptibility distortions in "
            "spin-echo echo-planar images: application to diffusion tensor imaging. NeuroImage "
            "20, 870-888.",
        ),
    ),
    field_from_phase,
    Method(
        "The off-resonance field was computed from the unwrapped phase difference of two echoes "
        "(Jezzard and Balaban, 1995).",
        (
            "Jezzard and Balaban (1995). Correction for geometric distortion in echo planar images "
            "from B0 field variations. Magnetic Resonance in Medicine 34, 65-73.",
        ),
    ),
)

COREG = CoregEngine(
    coregister,
    Method("The reference run was registered rigidly to the T1w image by local correlation."),
    Method(
        "The fit was refined on the white surface by boundary-based registration (after Greve and "
        "Fischl, 2009).",
        (
            "Greve and Fischl (2009). Accurate and robust brain image alignment using "
            "boundary-based registration. NeuroImage 48, 63-72.",
        ),
    ),
)

RESAMPLE = ResampleEngine(
    resample_series,
    Method(
        "All spatial corrections were composed and applied in one Lanczos interpolation, onto the "
        "reference run's own voxel grid; voxels that left the slab were marked as unmeasured."
    ),
)

SURFACES = SurfaceEngine(
    lambda segmentation, _folder: make_surfaces(segmentation),
    Method(
        "White and pial meshes with matching vertices were made from the segmentation, and placed "
        "on the T1w image's tissue boundaries."
    ),
)
