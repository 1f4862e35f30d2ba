"""White and pial meshes with matching vertices, from a segmentation."""

from bids_stereo.preproc.meshing.surfaces import make_surfaces
from bids_stereo.preproc.meshing.white import euler_number

__all__ = ["euler_number", "make_surfaces"]
