"""From a segmentation to the cortex of each hemisphere."""

from bids_stereo.core.cortex import HEMISPHERES, Cortex, Segmentation
from bids_stereo.core.errors import Unworkable
from bids_stereo.preproc.meshing.fields import hemisphere_fields
from bids_stereo.preproc.meshing.pial import pial_surface
from bids_stereo.preproc.meshing.white import white_mask, white_surface


def make_surfaces(segmentation: Segmentation) -> dict[str, Cortex]:
    """Closed white and pial meshes, in the T1w's world, of each hemisphere that has cortex.

    A hemisphere without cortex is left out, for the caller to report. If neither has any, the
    reason is raised.
    """
    cortices = {}
    fault = Unworkable(
        "The segmentation holds no cerebral hemisphere, so there is no cortex to mesh.",
        "Check the T1w and its brain mask, or give FreeSurfer's surfaces.",
    )
    for label, name in enumerate(HEMISPHERES, start=1):
        if (segmentation.hemispheres == label).any():
            try:
                cortices[name] = _mesh_hemisphere(segmentation, label)
            except Unworkable as error:
                fault = error
    if not cortices:
        raise fault
    return cortices


def _mesh_hemisphere(segmentation: Segmentation, label: int) -> Cortex:
    fields = hemisphere_fields(segmentation, label)
    mask = white_mask(fields)
    white_mm, faces = white_surface(fields, mask)
    cortex = Cortex(white_mm, pial_surface(fields, mask, white_mm, faces), faces)
    if not cortex.has_grey.any():
        raise Unworkable(
            "No grey matter lies on the white matter of a hemisphere.",
            "Check the segmentation and its corrections, or give FreeSurfer's surfaces.",
        )
    return cortex
