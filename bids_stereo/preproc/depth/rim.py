"""Depth from a segmentation in LayNii's codes: 1 CSF side, 2 white-matter side, 3 grey matter."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from bids_stereo.core.cortex import CSF, GREY, WHITE, DepthModel
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.preproc.depth.ribbon import Ribbon, beside, links, read_ribbon
from bids_stereo.preproc.mesh import smooth
from bids_stereo.preproc.resample import resample

# The SD over which curvature is averaged, as a share of the cortex's median thickness.
CURVATURE_SD = 0.3
MOST_SMOOTHINGS = 300
MOST_AREA_RATIO = 20.0


@dataclass(frozen=True, eq=False)
class RimLayers:
    """Arrays on the rim's grid, and the faults that were found in it."""

    depth: Array  # float32, from 0 to 1; NaN wherever ``tissues`` is not GREY
    tissues: Array  # uint8: CSF, GREY, WHITE or 0
    faulty: int  # voxels of white matter that share a face with CSF
    unreached: int  # grey voxels in pieces that do not touch both borders; their tissue is 0


def rim_layers(rim: Volume, model: DepthModel) -> RimLayers:
    """The depth of each grey voxel. The borders may be one voxel thick, or filled."""
    ribbon = read_ribbon(rim)
    depth = ribbon.fractions
    if model == "equivol":
        # The share of the volume below a fraction f, where area grows as exp(growth * f).
        growth = _log_area_ratios(ribbon)
        depth = depth * exprel(growth * depth) / exprel(growth)
    faulty = int(((ribbon.tissues == WHITE) & beside(ribbon.tissues == CSF)).sum())
    return RimLayers(ribbon.image(depth).data, ribbon.tissues, faulty, ribbon.unreached)


def layers_on_grid(depth: Volume, tissues: Volume, grid: Grid) -> tuple[Array, Array]:
    """Depth and tissues on another grid of the same world; NaN and 0 beyond the first.

    Each voxel takes the tissue at its centre, and has a depth exactly if that is grey matter.
    """
    carried = np.nan_to_num(resample(tissues, grid, method="nearest").data).astype(np.uint8)
    # Linear resampling keeps every point whose nearest voxel has a value.
    depths = np.clip(resample(depth, grid).data, 0, 1)
    carried[(carried == GREY) & np.isnan(depths)] = 0
    depths[carried != GREY] = np.nan
    return depths, carried


def _log_area_ratios(ribbon: Ribbon) -> Array:
    """The logarithm of pial over white area for the column through each voxel.

    The divergence of the columns' direction is the relative growth of their area per mm.
    """
    ways = (ribbon.to_white_mm, ribbon.to_csf_mm)
    thickness_mm = np.linalg.norm(ways[0], axis=1) + np.linalg.norm(ways[1], axis=1)
    directions = ways[1] - ways[0]
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-9)
    in_voxels = directions @ np.linalg.inv(ribbon.grid.affine[:3, :3]).T
    own, divergence = np.arange(len(directions)), np.zeros(len(directions))
    for axis, pair in enumerate(ribbon.neighbours.reshape(3, 2, -1)):
        ahead, behind = in_voxels[np.where(pair >= 0, pair, own), axis]
        divergence += (ahead - behind) / np.maximum((pair >= 0).sum(axis=0), 1)
    voxel_mm = ribbon.grid.voxel_mm
    weights = (voxel_mm.min() / voxel_mm) ** 2
    step_mm2 = 2 * voxel_mm.min() ** 2 / (1 + 2 * weights.sum())
    steps = int(np.ceil((CURVATURE_SD * np.median(thickness_mm)) ** 2 / step_mm2))
    neighbours = links(ribbon.neighbours, weights)
    growth = thickness_mm * smooth(divergence, neighbours, min(steps, MOST_SMOOTHINGS))
    return np.clip(growth, -np.log(MOST_AREA_RATIO), np.log(MOST_AREA_RATIO))
