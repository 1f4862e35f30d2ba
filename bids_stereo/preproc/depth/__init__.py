"""Cortical depth, from 0 at white matter to 1 at the pia, from surfaces or from a rim."""

from bids_stereo.preproc.depth.rim import RimLayers, layers_on_grid, rim_layers
from bids_stereo.preproc.depth.rim_mesh import cortex_from_rim
from bids_stereo.preproc.depth.surfaces import layer_surfaces, sample_depths
from bids_stereo.preproc.depth.voxels import VoxelLayers, voxel_layers

__all__ = [
    "RimLayers",
    "VoxelLayers",
    "cortex_from_rim",
    "layer_surfaces",
    "layers_on_grid",
    "rim_layers",
    "sample_depths",
    "voxel_layers",
]
