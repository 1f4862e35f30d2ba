"""Operators on triangle meshes: points (vertices, 3) in mm and faces (triangles, 3)."""

import numpy as np
from scipy import sparse

from bids_stereo.core.space import Array


def vertex_normals(points: Array, faces: Array) -> Array:
    """Unit normals (vertices, 3), outward for anticlockwise faces; 0 where there is no area."""
    sums = _incidence(faces, len(points)) @ area_vectors(points, faces)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    return sums / np.where(lengths > 0, lengths, 1)


def vertex_areas(points: Array, faces: Array) -> Array:
    """A third of the area of the triangles around each vertex, in mm²."""
    areas = np.linalg.norm(area_vectors(points, faces), axis=1)
    return _incidence(faces, len(points)) @ areas / 3


def area_vectors(points: Array, faces: Array) -> Array:
    """Each triangle's normal (triangles, 3), with its area in mm² as the length."""
    a, b, c = np.asarray(points, float)[faces.T]
    return np.cross(b - a, c - a) / 2


def adjacency(faces: Array, count: int) -> sparse.csr_array:
    """A symmetric matrix (count, count) that is 1 where two vertices share an edge."""
    starts, ends = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    directed = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    matrix = directed + directed.T
    matrix.data[:] = 1
    return matrix


def smooth(values: Array, adjacency: sparse.csr_array, iterations: int) -> Array:
    """Replace each row of values (vertices, ...) by the mean of it and its neighbours, repeatedly.

    NaN spreads, and smoothing a mesh's own points shrinks it.
    """
    around = adjacency + sparse.eye_array(adjacency.shape[0])
    mean = sparse.diags_array(1 / around.sum(axis=1)) @ around
    rows = np.array(values, float).reshape(len(values), -1)
    for _ in range(iterations):
        rows = mean @ rows
    return rows.reshape(np.shape(values))


def _incidence(faces: Array, count: int) -> sparse.csc_array:
    """(vertices, triangles): 1 where the vertex is a corner of the triangle."""
    starts = np.arange(0, faces.size + 1, 3)
    return sparse.csc_array((np.ones(faces.size), faces.ravel(), starts), shape=(count, len(faces)))
