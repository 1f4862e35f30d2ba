"""One folded hemisphere: a mid surface, with white and pial surfaces parallel to it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array
from bids_stereo.simulate.patterns import Waves, spread_directions, unit

HALF_THICKNESS_MM = 1.25
FOLD_WAVELENGTH_MM = 14.0
SULCUS_DEPTH_MM = 9.0
MAX_EASINGS = 60
MEDIAL_WALL_MM = 1.5
VERTEX_AREA_MM2 = 0.45
# Parallel surfaces cross themselves where the radius of curvature is under the half thickness.
MAX_CURVATURE_PER_MM = 0.8 / HALF_THICKNESS_MM


def hemisphere_center_mm(side: int | Array, brain_mm: Array) -> Array:
    """The centre (..., 3) of the left (-1) or the right (1) half of a brain."""
    return np.multiply.outer(side * 0.45 * brain_mm[0], [1.0, 0.0, 0.0])


@dataclass(frozen=True, eq=False)
class Outline:
    """Half an ellipsoid with a rounded rim and folds, given by its radius about a centre."""

    side: int
    semi_axes_mm: Array
    folds: Waves

    @property
    def center_mm(self) -> Array:
        return hemisphere_center_mm(self.side, self.semi_axes_mm)

    def smooth_radius_mm(self, directions: Array) -> Array:
        d, c = directions / self.semi_axes_mm, self.center_mm / self.semi_axes_mm
        square, cross = np.einsum("ij,ij->i", d, d), d @ c
        to_ellipsoid = (np.sqrt(cross**2 + square * (1 - c @ c)) - cross) / square
        inwards = np.maximum(-self.side * directions[:, 0], 0)
        per_wall = inwards / (abs(self.center_mm[0]) - MEDIAL_WALL_MM)
        return (to_ellipsoid**-4 + per_wall**4) ** -0.25

    def radius_mm(self, directions: Array) -> Array:
        smooth = self.smooth_radius_mm(directions)
        wave = self.folds.at(self.center_mm + directions * smooth[:, None])
        depth_mm = np.minimum(SULCUS_DEPTH_MM, 0.4 * smooth)
        return smooth - depth_mm * (0.5 + 0.5 * np.tanh(wave - 0.5))


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """Mid-surface vertices (n, 3), outward normals (n, 3) and outward-facing triangles (m, 3)."""

    mid_mm: Array
    normals: Array
    faces: Array

    @property
    def white_mm(self) -> Array:
        return self.mid_mm - HALF_THICKNESS_MM * self.normals

    @property
    def pial_mm(self) -> Array:
        return self.mid_mm + HALF_THICKNESS_MM * self.normals

    def flipped(self) -> Array:
        """Which triangles (m,) face inwards on the white or the pial surface."""
        outwards = self.normals[self.faces].sum(axis=1)
        white, pial = (
            (_face_vectors(vertices, self.faces) * outwards).sum(axis=1) <= 0
            for vertices in (self.white_mm, self.pial_mm)
        )
        return white | pial

    def area_ratios(self) -> Array:
        """Each column's white and pial area over its mid area, (n, 2)."""
        white, mid, pial = (
            np.linalg.norm(_area_vectors(vertices, self.faces), axis=1)
            for vertices in (self.white_mm, self.mid_mm, self.pial_mm)
        )
        return np.column_stack([white / mid, pial / mid])


def equivolume_depth(height_mm: Array, area_ratios: Array) -> Array:
    """The share of a column's volume that lies below a height above the mid surface.

    The area of parallel surfaces is quadratic in height (Steiner's formula), so the white, mid and
    pial areas fix it, and its integral is exact.
    """
    h = np.clip(height_mm / HALF_THICKNESS_MM, -1, 1)
    white, pial = area_ratios.T
    linear, square = (pial - white) / 2, (pial + white) / 2 - 1
    below = (h + 1) + linear * (h**2 - 1) / 2 + square * (h**3 + 1) / 3
    return below / (2 + 2 * square / 3)


def mesh_outline(outline: Outline, vertex_area_mm2: float = VERTEX_AREA_MM2) -> Hemisphere:
    """Mesh an outline, and ease the folds that are too tight for a cortex of this thickness."""
    extent_mm = outline.semi_axes_mm * [0.5, 1, 1]
    area_mm2 = 4 * np.pi * np.prod(extent_mm) ** (2 / 3)
    sphere = spread_directions(int(area_mm2 / vertex_area_mm2))
    faces = ConvexHull(sphere).simplices
    inward = np.linalg.det(sphere[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    directions = unit(sphere * extent_mm)
    mid = outline.center_mm + directions * outline.radius_mm(directions)[:, None]
    return _ease(mid, faces)


def _ease(mid: Array, faces: Array) -> Hemisphere:
    here, there = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    neighbours = csr_array((1 / np.bincount(here)[here], (here, there)), dtype=np.float32)
    a, b, mid = here[here < there], there[here < there], mid.astype(np.float32)
    for attempt in range(MAX_EASINGS):
        normals = unit(_area_vectors(mid, faces))
        turn, step = (
            np.einsum("ij,ij->i", d, d) for d in (normals[a] - normals[b], mid[a] - mid[b])
        )
        tight = a[turn > MAX_CURVATURE_PER_MM**2 * step]
        if not tight.size:
            mesh = Hemisphere(mid.astype(float), normals, faces)
            tight = faces[mesh.flipped()].ravel()
            if not tight.size:
                return mesh
        # A fold that stays tight is smoothed ever more widely.
        weight = np.zeros(len(mid), np.float32)
        weight[tight] = 1
        for _ in range(6 + 4 * attempt):
            weight = neighbours @ weight
        weight = np.minimum(10 * (1 + attempt) * weight, 0.8)[:, None]
        for _ in range(4 + attempt):
            mid += weight * (neighbours @ mid - mid)
    raise Unworkable("This seed folds the cortex too tightly.", "Choose another seed.")


def _face_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = vertices[faces.T]
    return np.cross(b - a, c - a) / 2


def _area_vectors(vertices: Array, faces: Array) -> Array:
    by_face = _face_vectors(vertices, faces) / 3
    return np.column_stack([np.bincount(faces.ravel(), np.repeat(x, 3)) for x in by_face.T])
