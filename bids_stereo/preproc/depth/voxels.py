"""Depth, tissue and column of each voxel of a grid, from surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_stereo.core.cortex import CSF, GREY, HEMISPHERES, WHITE, Cortex, DepthModel
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid
from bids_stereo.preproc.depth.raster import between, inside
from bids_stereo.preproc.depth.surfaces import depth_at, pial_shares
from bids_stereo.preproc.mesh import adjacency, area_vectors, smooth, vertex_normals

MARGIN_MM = 2.0
NORMAL_SMOOTHINGS = 3


@dataclass(frozen=True, eq=False)
class VoxelLayers:
    """Arrays on one grid. A voxel belongs to the tissue in which its centre lies."""

    depth: Array  # float32; NaN outside grey matter
    tissues: Array  # uint8: GREY, WHITE, CSF within MARGIN_MM of the pia, else 0
    hemispheres: Array  # uint8: 1 and 2 in the left and right grey matter, else 0
    vertices: Array  # int32: the vertex of a grey voxel's own column, else -1


def voxel_layers(cortices: Mapping[str, Cortex], grid: Grid, model: DepthModel) -> VoxelLayers:
    """Lay the hemispheres "L" and "R", or one of them, on a grid in the same world.

    A voxel takes its depth from the prism, between matching white and pial triangles, that holds
    it, so the far bank of a sulcus never claims it. White matter fills a closed white surface, and
    reaches MARGIN_MM below an open one.
    """
    depth = np.full(grid.shape, np.inf, np.float32)
    hemispheres, vertices = np.zeros(grid.shape, np.uint8), np.full(grid.shape, -1, np.int32)
    to_csf, to_white = depth.copy(), depth.copy()
    enclosed = np.zeros(grid.shape, bool)
    for name, cortex in sorted(cortices.items()):
        _check(name, cortex)
        white, pial = grid.to_voxels(cortex.white_mm), grid.to_voxels(cortex.pial_mm)
        faces = cortex.faces[cortex.has_grey[cortex.faces].any(axis=1)]
        own, columns = between(white, pial, faces, grid.shape)
        grey = columns >= 0
        own[grey] = depth_at(own[grey], pial_shares(cortex, model)[columns[grey]])
        won = own < depth
        depth[won], vertices[won] = own[won], columns[won]
        hemispheres[won] = HEMISPHERES.index(name) + 1
        np.minimum(to_csf, _margin(cortex.pial_mm, faces, MARGIN_MM, grid), out=to_csf)
        if _encloses_white(cortex):
            enclosed |= inside(white, cortex.faces, grid.shape)
        else:
            np.minimum(to_white, _margin(cortex.white_mm, faces, -MARGIN_MM, grid), out=to_white)
    tissues = np.zeros(grid.shape, np.uint8)
    tissues[np.isfinite(to_csf)] = CSF
    tissues[to_white < to_csf] = WHITE
    tissues[vertices >= 0] = GREY
    tissues[enclosed] = WHITE
    other = tissues != GREY
    depth[other], hemispheres[other], vertices[other] = np.nan, 0, -1
    return VoxelLayers(depth, tissues, hemispheres, vertices)


def _check(name: str, cortex: Cortex) -> None:
    white, pial = cortex.white_mm, cortex.pial_mm
    if white.shape != pial.shape or not np.isfinite([white, pial]).all():
        raise Unworkable(
            f"The white and pial surfaces of hemisphere {name} do not have matching vertices "
            "with finite coordinates.",
            "Use the two surfaces of one reconstruction.",
        )


def _margin(points: Array, faces: Array, reach_mm: float, grid: Grid) -> Array:
    """Each voxel's share of the way from a surface to ``reach_mm`` outside it; else infinity."""
    neighbours = adjacency(faces, len(points))
    normals = smooth(vertex_normals(points, faces), neighbours, NORMAL_SMOOTHINGS)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
    far = points + reach_mm * normals
    return between(grid.to_voxels(points), grid.to_voxels(far), faces, grid.shape)[0]


def _encloses_white(cortex: Cortex) -> bool:
    """Whether the meshes are closed, and the pia is the outer one."""
    faces, count = cortex.faces, len(cortex.white_mm)
    edges = (faces.ravel(), faces[:, [1, 2, 0]].ravel())
    directed = sparse.csr_array((np.ones(faces.size), edges), shape=(count, count))
    if (directed - directed.T).count_nonzero():
        return False
    white, pial = (
        abs(np.sum(area_vectors(points, faces) * points[faces[:, 0]]))
        for points in (cortex.white_mm, cortex.pial_mm)
    )
    return bool(white <= pial)
