"""A head in its own world, which is the T1w's: what tissue lies where."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.simulate.cortex import (
    FOLD_WAVELENGTH_MM,
    HALF_THICKNESS_MM,
    VERTEX_AREA_MM2,
    Hemisphere,
    Outline,
    equivolume_depth,
    mesh_outline,
)
from bids_stereo.simulate.patterns import Waves, unit
from bids_stereo.simulate.sampling import centered_grid, sample

TISSUES = ("air", "scalp", "skull", "csf", "gm", "wm", "vein")
PROPORTIONS = np.array([1.0, 1.2, 0.95])
SCALP_MM, SKULL_MM = 2.5, 2.0
VEIN_RADIUS_MM = 0.55
VEIN_HEIGHT_MM = HALF_THICKNESS_MM + 0.4
VEIN_WAVELENGTH_MM = 16.0
TEXTURE_WAVELENGTH_MM = 8.0
SPACING_MM = 0.7
BAND_MM = 3.5


@dataclass(frozen=True, eq=False)
class CortexPoints:
    """Places ``at_mm`` (n, 3) in grey matter. A column shares one ``foot_mm`` on the mid surface.

    ``depth`` (n,) is equivolume, 0 at white matter and 1 at the pia. The left hemisphere has x < 0.
    """

    at_mm: Array
    foot_mm: Array
    depth: Array

    def only(self, chosen: Array) -> "CortexPoints":
        return CortexPoints(self.at_mm[chosen], self.foot_mm[chosen], self.depth[chosen])


@dataclass(frozen=True, eq=False)
class Head:
    """Boundaries are kept as signed distances in mm, which interpolate well between voxels."""

    semi_axes_mm: Array
    hemispheres: dict[str, Hemisphere]
    height: Volume  # above the mid surface, up to BAND_MM either way
    skin: Volume  # outside the scalp
    ventricle: Volume  # outside the ventricles
    vein_side: Volume  # along the cortex, from the nearest vein
    texture: Volume  # how T2* varies within tissues; mean 0, variance 1
    nearest_vertex: Array
    area_ratios: Array

    def paint(self, grid: Grid, values: dict[str, float]) -> Array:
        """An image with partial volume, from the value of each tissue (0 where none is given)."""
        return self._layers(grid, values, float(grid.voxel_mm.mean()))

    def labels(self, grid: Grid) -> Array:
        """The index in ``TISSUES`` of the tissue at each voxel's centre."""
        codes = {name: float(code) for code, name in enumerate(TISSUES)}
        return self._layers(grid, codes, 0).round().astype(np.uint8)

    def locate(self, points: Array) -> CortexPoints:
        """The column and depth of points (n, 3) in or beside grey matter."""
        voxels = self.height.grid.to_voxels(points).T

        def height_at(step: Array) -> Array:
            return map_coordinates(self.height.data, voxels + step[:, None], order=1)

        height_mm = height_at(np.zeros(3))
        slope = np.column_stack([height_at(s) - height_at(-s) for s in 0.5 * np.eye(3)])
        vertex = self.nearest_vertex[tuple(voxels.round().astype(int))]
        depth = equivolume_depth(height_mm, self.area_ratios[vertex])
        return CortexPoints(points, points - height_mm[:, None] * unit(slope), depth)

    def _layers(self, grid: Grid, values: dict[str, float], edge_mm: float) -> Array:
        image = np.zeros(grid.shape, np.float32)

        def cover(tissue: str, outside_mm: Array) -> None:
            share = np.clip(0.5 - outside_mm / edge_mm, 0, 1) if edge_mm else outside_mm < 0
            image[...] += share * (values.get(tissue, 0.0) - image)

        skin, height = sample(self.skin, grid), sample(self.height, grid)
        cover("scalp", skin)
        cover("skull", skin + SCALP_MM)
        cover("csf", skin + (SCALP_MM + SKULL_MM))
        across = sample(self.vein_side, grid) ** 2 + (height - VEIN_HEIGHT_MM) ** 2
        cover("vein", np.sqrt(across) - VEIN_RADIUS_MM)
        cover("gm", height - HALF_THICKNESS_MM)
        cover("wm", height + HALF_THICKNESS_MM)
        cover("csf", np.maximum(sample(self.ventricle, grid), height + HALF_THICKNESS_MM + 1.2))
        return image


def brain_semi_axes_mm(head_mm: Array) -> Array:
    return head_mm - (SCALP_MM + SKULL_MM + HALF_THICKNESS_MM)


def make_head(
    half_width_mm: float, rng: np.random.Generator, vertex_area_mm2: float = VERTEX_AREA_MM2
) -> Head:
    """A head centred on the origin, with its own folds and veins."""
    semi_axes_mm = half_width_mm * PROPORTIONS
    brain_mm = brain_semi_axes_mm(semi_axes_mm)
    grid = centered_grid(semi_axes_mm + 3, SPACING_MM)
    skin = _outside_ellipsoid(grid, np.zeros(3), semi_axes_mm)
    meshes = [
        mesh_outline(
            Outline(side, brain_mm, Waves.random(FOLD_WAVELENGTH_MM, 12, rng)), vertex_area_mm2
        )
        for side in (-1, 1)
    ]
    veins = Waves.random(VEIN_WAVELENGTH_MM, 12, rng)
    height, vein_side, nearest = _around_cortex(grid, skin < -2, meshes, veins)
    coarse = centered_grid(semi_axes_mm, TEXTURE_WAVELENGTH_MM / 6)
    texture = Waves.random(TEXTURE_WAVELENGTH_MM, 24, rng).at(coarse.points())
    ventricle = np.minimum(
        _outside_ellipsoid(grid, brain_mm * [-0.42, -0.1, 0.05], brain_mm * [0.11, 0.42, 0.16]),
        _outside_ellipsoid(grid, brain_mm * [0.44, 0.02, -0.04], brain_mm * [0.09, 0.34, 0.2]),
    )
    return Head(
        semi_axes_mm,
        dict(zip("LR", meshes, strict=True)),
        height=Volume(height, grid.affine),
        skin=Volume(skin, grid.affine),
        ventricle=Volume(ventricle, grid.affine),
        vein_side=Volume(vein_side, grid.affine),
        texture=Volume(texture.reshape(coarse.shape), coarse.affine),
        nearest_vertex=nearest,
        area_ratios=np.vstack([mesh.area_ratios() for mesh in meshes]),
    )


def _around_cortex(
    grid: Grid, inside: Array, meshes: list[Hemisphere], veins: Waves
) -> tuple[Array, Array, Array]:
    """Each voxel's height above the mid surface, distance from a vein, and nearest vertex."""
    mid = np.vstack([mesh.mid_mm for mesh in meshes])
    normals = np.vstack([mesh.normals for mesh in meshes])
    tree = KDTree(mid, leafsize=32)
    height = np.full(grid.shape, np.nan, np.float32)
    vein_side = np.full(grid.shape, BAND_MM, np.float32)
    nearest = np.zeros(grid.shape, np.int32)
    for plane in range(grid.shape[0]):
        index = np.insert(np.argwhere(inside[plane]), 0, plane, axis=1)
        points = apply_affine(grid.affine, index)
        distance, vertex = tree.query(points, distance_upper_bound=BAND_MM)
        near = np.isfinite(distance)
        where, points, vertex = tuple(index[near].T), points[near], vertex[near]
        above = np.einsum("ij,ij->i", points - mid[vertex], normals[vertex])
        height[where], nearest[where] = above, vertex
        # Veins follow the waves' zero lines; dividing by their typical slope there gives mm.
        foot = points - above[:, None] * normals[vertex]
        vein_side[where] = veins.at(foot) / (0.7 * 2 * np.pi / VEIN_WAVELENGTH_MM)
    # A voxel beyond the band lies on the same side as the voxel before it.
    height[0] = BAND_MM
    for before, plane_mm in pairwise(height):
        np.copyto(plane_mm, np.copysign(BAND_MM, before), where=np.isnan(plane_mm))
    return height, vein_side, nearest


def _outside_ellipsoid(grid: Grid, center_mm: Array, semi_axes_mm: Array) -> Array:
    """Signed distance to first order, on an RAS grid."""
    starts = grid.affine[:3, 3] - center_mm
    axes = np.ix_(*(np.arange(n) * SPACING_MM + s for n, s in zip(grid.shape, starts, strict=True)))

    def norm(scales: Array) -> Array:
        x, y, z = ((a / s).astype(np.float32) ** 2 for a, s in zip(axes, scales, strict=True))
        return np.sqrt(x + y + z + 1e-12)

    level = norm(semi_axes_mm)
    return (level - 1) * level / norm(semi_axes_mm**2)
