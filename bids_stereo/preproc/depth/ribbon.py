"""The grey voxels of a rim as a graph, and their nearest points on its two boundaries.

Everything here passes from grey voxel to grey voxel, so nothing crosses a sulcus, and neither the
image's faces nor unlabelled voxels count as a boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, Volume

_STEPS = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]])
_CODES = {1: (CSF, "the CSF side"), 2: (WHITE, "the white-matter side"), 3: (GREY, "grey matter")}
_REMEDY = "Use LayNii's codes: 1 on the CSF side, 2 on the white-matter side, 3 in grey matter."


@dataclass(frozen=True, eq=False)
class Ribbon:
    """The grey voxels that reach both boundaries, in C order."""

    grid: Grid
    tissues: Array  # on the grid; grey matter that does not reach both boundaries is 0
    unreached: int  # the count of such voxels
    neighbours: Array  # (6, voxels) along +x, -x, +y, -y, +z and -z; -1 where that is not grey
    to_white_mm: Array  # (voxels, 3) from the voxel's centre to the nearest boundary point
    to_csf_mm: Array

    @property
    def fractions(self) -> Array:
        """Equidistant depth (voxels,)."""
        below, above = (np.linalg.norm(way, axis=1) for way in (self.to_white_mm, self.to_csf_mm))
        return below / (below + above)

    def image(self, values: Array) -> Volume:
        """One value for each grey voxel, as a float32 image that is NaN elsewhere."""
        data = np.full(self.grid.shape, np.nan, np.float32)
        data[self.tissues == GREY] = values
        return Volume(data, self.grid.affine)


def read_ribbon(rim: Volume) -> Ribbon:
    """Check a rim's codes and find each grey voxel's way to white matter and to CSF."""
    tissues = _tissues(rim)
    grey = tissues == GREY
    pieces, count = ndimage.label(grey)
    whole = np.ones(count + 1, bool)
    for side in (WHITE, CSF):
        whole &= np.bincount(pieces[grey & beside(tissues == side)], minlength=count + 1) > 0
    kept = whole[pieces]
    if not kept.any():
        raise Unworkable("No grey matter of the rim touches both of its borders.", _REMEDY)
    tissues[grey & ~kept] = 0
    padded = np.pad(tissues, 1)
    numbers = np.full(padded.shape, -1, np.int32)
    numbers[padded == GREY] = np.arange(kept.sum())
    voxels = np.argwhere(kept) + 1
    neighbours, around = (
        np.array([image[tuple((voxels + step).T)] for step in _STEPS])
        for image in (numbers, padded)
    )
    axes = rim.affine[:3, :3]
    points = voxels @ axes.T
    to_white, to_csf = (
        _nearest(points, neighbours, *_feet(points, neighbours, around == side, axes)) - points
        for side in (WHITE, CSF)
    )
    return Ribbon(rim.grid, tissues, int(grey.sum() - kept.sum()), neighbours, to_white, to_csf)


def beside(mask: Array) -> Array:
    """The voxels that share a face with a voxel of a mask."""
    touching = np.zeros(mask.shape, bool)
    for axis in range(3):
        source, target = np.moveaxis(mask, axis, 0), np.moveaxis(touching, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return touching


def links(neighbours: Array, weights: Array) -> sparse.csr_array:
    """The matrix (voxels, voxels) of neighbours, with a weight for each of the three axes."""
    sides, voxels = np.nonzero(neighbours >= 0)
    entries = (weights[sides // 2], (voxels, neighbours[sides, voxels]))
    return sparse.csr_array(entries, shape=(neighbours.shape[1],) * 2)


def _tissues(rim: Volume) -> Array:
    if rim.data.size != rim.grid.size:
        raise Unworkable("The rim has more than one volume.", "Give a single 3D image.")
    # A header's scale factor leaves whole numbers slightly off.
    codes = np.round(rim.data.reshape(rim.grid.shape), 2)
    others = np.unique(codes[~np.isin(codes, [0, *_CODES])])
    if others.size:
        named = ", ".join(f"{value:g}" for value in others[:8])
        more = f" and {others.size - 8} more" if others.size > 8 else ""
        raise Unworkable(f"The rim has values other than 0 to 3: {named}{more}.", _REMEDY)
    tissues = np.zeros(codes.shape, np.uint8)
    for code, (tissue, meaning) in _CODES.items():
        if not (codes == code).any():
            raise Unworkable(f"The rim has no voxel of value {code}, for {meaning}.", _REMEDY)
        tissues[codes == code] = tissue
    return tissues


def _feet(points: Array, neighbours: Array, touches: Array, axes: Array) -> tuple[Array, Array]:
    """The voxels at a boundary, and the foot of each on the plane through the faces around it.

    The staircase of voxel faces itself is too near: its corners are always reached first.
    """
    seeds = np.flatnonzero(touches.any(axis=0))
    faces = touches[:, seeds].T.astype(float)
    counts = faces.sum(axis=1, keepdims=True)
    centres = counts * points[seeds] + faces @ (_STEPS @ axes.T) / 2
    areas = faces @ (_STEPS @ np.linalg.inv(axes))
    near = (links(neighbours, np.ones(3)) + sparse.eye_array(len(points))).tocsr()[seeds]
    near = near @ near.T
    centres, normals = (near @ centres) / (near @ counts), near @ areas
    # Faces on opposite sides of a thin strip cancel, and then any direction serves.
    cancelled = np.linalg.norm(normals, axis=1) < 1e-6
    normals[cancelled] = axes[:, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.einsum("ij,ij->i", centres - points[seeds], normals)
    least = 0.05 * np.linalg.norm(axes, axis=0).min()
    return seeds, points[seeds] + np.maximum(heights, least)[:, None] * normals


def _nearest(points: Array, neighbours: Array, seeds: Array, feet: Array) -> Array:
    """Each voxel's nearest foot, handed on from neighbour to neighbour (Danielsson 1980)."""
    owners, squares = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    owners[seeds], squares[seeds] = np.arange(len(seeds)), ((points[seeds] - feet) ** 2).sum(axis=1)
    front = seeds
    while front.size:
        changed = np.zeros(len(points), bool)
        for side in neighbours:
            givers = front[side[front] >= 0]
            takers, offered = side[givers], owners[givers]
            ways = points.take(takers, axis=0) - feet.take(offered, axis=0)
            square = np.einsum("ij,ij->i", ways, ways)
            nearer = square < squares[takers] - 1e-9
            takers = takers[nearer]
            owners[takers], squares[takers], changed[takers] = offered[nearer], square[nearer], True
        front = np.flatnonzero(changed)
    return feet[owners]
