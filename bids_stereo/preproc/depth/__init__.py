"""Cortical depth, from 0 at white matter to 1 at the pia, from surfaces or from a rim."""

from bids_stereo.preproc.depth.surfaces import layer_surfaces, sample_depths
from bids_stereo.preproc.depth.voxels import VoxelLayers, voxel_layers

__all__ = ["VoxelLayers", "layer_surfaces", "sample_depths", "voxel_layers"]
