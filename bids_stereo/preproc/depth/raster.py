"""Kernels that find the voxel centres between two meshes, or inside one.

Points are in voxel indices. Visiting each triangle's few voxels is much faster than searching a
tree of triangles for each voxel; benchmarks/depth.py gives the ratio to libigl.
"""

import numpy as np
from numba import njit

from bids_stereo.core.space import Array

# Rays pass this far beside the voxel centres, so that none meets an edge of a regular mesh.
_BESIDE = (1.2345678e-6, 2.7182818e-6)
_SLACK = 1e-9


def between(
    inner: Array, outer: Array, faces: Array, shape: tuple[int, int, int]
) -> tuple[Array, Array]:
    """Each voxel's fraction of the way from ``inner`` to ``outer``, and its column's vertex.

    They are infinity and -1 outside the prisms that join matching triangles. Where prisms overlap,
    the lowest fraction wins.
    """
    fractions, vertices = np.full(shape, np.inf, np.float32), np.full(shape, -1, np.int32)
    # With sorted corners, neighbouring prisms split their common side alike and leave no gap.
    ordered = np.ascontiguousarray(np.sort(faces, axis=1), np.int64)
    _fill_prisms(np.stack([inner, outer], dtype=float), ordered, fractions, vertices)
    return fractions, vertices


def inside(points: Array, faces: Array, shape: tuple[int, int, int]) -> Array:
    """The voxels that a closed mesh winds around. The mesh may reach beyond the grid."""
    crossings = np.zeros(shape, np.int8)
    _cross(np.ascontiguousarray(points, float), np.ascontiguousarray(faces, np.int64), crossings)
    return np.cumsum(crossings, axis=2, dtype=np.int8) != 0


@njit(cache=True)
def _span(values: Array, size: int) -> tuple[int, int]:
    """The range of voxel indices among some coordinates."""
    low, high = values[0], values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    return max(int(np.ceil(low - 1e-5)), 0), min(int(np.floor(high + 1e-5)) + 1, size)


@njit(cache=True)
def _fill_prisms(ends: Array, faces: Array, fractions: Array, vertices: Array) -> None:
    chain, inverse = np.empty((6, 3)), np.empty((3, 3))
    for face in faces:
        for corner in range(6):
            for axis in range(3):
                chain[corner, axis] = ends[corner // 3, face[corner % 3], axis]
        # Any four corners in a row of the chain make one of the prism's three tetrahedra.
        for first in range(3):
            corners = chain[first : first + 4]
            x0, x1 = _span(corners[:, 0], fractions.shape[0])
            y0, y1 = _span(corners[:, 1], fractions.shape[1])
            z0, z1 = _span(corners[:, 2], fractions.shape[2])
            if x0 >= x1 or y0 >= y1 or z0 >= z1 or not _invert(corners, inverse):
                continue
            for x in range(x0, x1):
                for y in range(y0, y1):
                    for z in range(z0, z1):
                        dx, dy, dz = x - corners[0, 0], y - corners[0, 1], z - corners[0, 2]
                        a = inverse[0, 0] * dx + inverse[0, 1] * dy + inverse[0, 2] * dz
                        b = inverse[1, 0] * dx + inverse[1, 1] * dy + inverse[1, 2] * dz
                        c = inverse[2, 0] * dx + inverse[2, 1] * dy + inverse[2, 2] * dz
                        if min(a, b, c, 1 - a - b - c) < -_SLACK:
                            continue
                        fraction = c + b * (first > 0) + a * (first > 1)
                        if fraction < fractions[x, y, z]:
                            fractions[x, y, z] = fraction
                            vertices[x, y, z] = face[_nearest(chain, fraction, x, y, z)]


@njit(cache=True)
def _invert(corners: Array, inverse: Array) -> bool:
    """Fill in the matrix from offsets to the weights of corners 1 to 3; False if there is none."""
    for row in range(3):
        p, q = 1 + (row + 1) % 3, 1 + (row + 2) % 3
        for axis in range(3):
            i, j = (axis + 1) % 3, (axis + 2) % 3
            plus = (corners[p, i] - corners[0, i]) * (corners[q, j] - corners[0, j])
            minus = (corners[p, j] - corners[0, j]) * (corners[q, i] - corners[0, i])
            inverse[row, axis] = plus - minus
    determinant = 0.0
    for axis in range(3):
        determinant += inverse[0, axis] * (corners[1, axis] - corners[0, axis])
    if abs(determinant) < 1e-12:
        return False
    inverse /= determinant
    return True


@njit(cache=True)
def _nearest(chain: Array, fraction: float, x: int, y: int, z: int) -> int:
    """Which of a prism's three columns passes closest to a voxel, at the voxel's own fraction."""
    best, least = 0, np.inf
    for column in range(3):
        square = 0.0
        for axis, index in enumerate((x, y, z)):
            there = (1 - fraction) * chain[column, axis] + fraction * chain[column + 3, axis]
            square += (there - index) ** 2
        if square < least:
            best, least = column, square
    return best


@njit(cache=True)
def _cross(points: Array, faces: Array, crossings: Array) -> None:
    """Add 1 or -1, by the triangle's facing, at the first voxel past each crossing along z."""
    for face in faces:
        corners = points[face]
        x0, x1 = _span(corners[:, 0], crossings.shape[0])
        y0, y1 = _span(corners[:, 1], crossings.shape[1])
        for x in range(x0, x1):
            for y in range(y0, y1):
                u, v = x + _BESIDE[0], y + _BESIDE[1]
                ax, bx, cx = corners[0, 0] - u, corners[1, 0] - u, corners[2, 0] - u
                ay, by, cy = corners[0, 1] - v, corners[1, 1] - v, corners[2, 1] - v
                a, b, c = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
                if min(a, b, c) > 0 or max(a, b, c) < 0:
                    height = a * corners[0, 2] + b * corners[1, 2] + c * corners[2, 2]
                    z = max(int(np.ceil(height / (a + b + c))), 0)
                    if z < crossings.shape[2]:
                        crossings[x, y, z] += 1 if a > 0 else -1
