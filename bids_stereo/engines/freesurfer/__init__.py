"""FreeSurfer's engines. docs/engines-freesurfer.md says what they were checked against."""

from bids_stereo.engines import builtin
from bids_stereo.engines.contracts import CoregEngine, Method, SurfaceEngine
from bids_stereo.engines.freesurfer.bbregister import bbregister as _bbregister
from bids_stereo.engines.freesurfer.package import FREESURFER
from bids_stereo.engines.freesurfer.recon import recon_all
from bids_stereo.engines.programs import Needs

DALE = (
    "Dale AM, Fischl B, Sereno MI (1999). Cortical surface-based analysis. I. Segmentation and "
    "surface reconstruction. NeuroImage 9:179-194."
)

COREG = CoregEngine(
    _bbregister,
    Method(
        "The reference run was registered to the T1w image with FreeSurfer's bbregister (Greve and "
        "Fischl, 2009), from a rigid fit by local correlation wherever that was distinct.",
        builtin.COREG.boundary_method.references,
    ),
    Method(
        "Its cost compared the EPI 2 mm inside the white surface with that at half the cortical "
        "thickness."
    ),
    Needs(FREESURFER, ("bbregister", "mri_segreg", "mri_convert", "tkregister2_cmdl", "tcsh")),
)

SURFACES = SurfaceEngine(
    recon_all,
    Method(
        "White and pial surfaces were reconstructed with FreeSurfer's recon-all (Dale 1999), at "
        "the T1w image's own resolution if that was finer than 0.95 mm. The segmentation, with "
        "any hand-made corrections, supplied the brain mask and corrected the white matter mask.",
        (DALE,),
    ),
    Needs(FREESURFER, ("recon-all", "mri_convert", "tcsh")),
)
