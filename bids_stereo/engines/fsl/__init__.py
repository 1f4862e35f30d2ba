"""FSL's programs as engines. The conventions and their sources are in docs/engines-fsl.md."""

from bids_stereo.engines import builtin
from bids_stereo.engines.contracts import CoregEngine, DistortionEngine, Method, MotionEngine
from bids_stereo.engines.fsl import flirt, fugue, mcflirt, topup
from bids_stereo.engines.fsl.package import FSL
from bids_stereo.engines.programs import Needs

_JENKINSON_2002 = (
    "Jenkinson, Bannister, Brady and Smith (2002). Improved optimization for the robust and "
    "accurate linear registration and motion correction of brain images. NeuroImage 17, 825-841."
)

MOTION = MotionEngine(
    mcflirt.estimate_motion,
    Method(
        "Rigid head motion was estimated for each volume with FSL's MCFLIRT (Jenkinson et al., "
        "2002), against a typical volume of its run (in any slab thinner than 24 mm, only within "
        "the slice plane).",
        (_JENKINSON_2002,),
    ),
    needs=Needs(FSL, ("mcflirt",)),
)

DISTORTION = DistortionEngine(
    topup.field_from_reversed,
    Method(
        "The off-resonance field was estimated from scans of opposite phase encoding with FSL's "
        "topup (Andersson et al., 2003), in its configuration b02b0.",
        builtin.DISTORTION.reversed_method.references,
    ),
    fugue.field_from_phase,
    Method(
        "The phase difference of two echoes was unwrapped with FSL's PRELUDE (Jenkinson, 2003), "
        "and the off-resonance field was despiked with FUGUE.",
        (
            "Jenkinson (2003). Fast, automated, N-dimensional phase-unwrapping algorithm. "
            "Magnetic Resonance in Medicine 49, 193-197.",
        ),
    ),
    needs=Needs(FSL, ("topup", "prelude", "fugue")),
)

COREG = CoregEngine(
    flirt.coregister,
    Method(
        "The reference run was registered rigidly to the T1w image with FSL's FLIRT (Jenkinson et "
        "al., 2002), by the correlation ratio.",
        (_JENKINSON_2002,),
    ),
    Method(
        "The fit was refined by FLIRT's boundary-based registration (Greve and Fischl, 2009), on "
        "a mask of the white surface.",
        builtin.COREG.boundary_method.references,
    ),
    needs=Needs(FSL, ("flirt",)),
)
