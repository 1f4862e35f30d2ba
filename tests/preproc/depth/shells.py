"""Spheres and cylinders of cortex with known depth, and the cortex of pycortex's subject S1."""

from dataclasses import dataclass
from itertools import product

import nibabel as nib
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Grid, Volume


def sphere(count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.column_stack([np.cos(turn), np.sin(turn), z])
    points[:, :2] *= np.sqrt(1 - z**2)[:, None]
    faces = ConvexHull(points).simplices
    return points, np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1])


def lattice(nx, ny, wrap_x=False, wrap_y=False):
    """Indices x and y of each vertex, and anticlockwise faces."""
    x, y = np.indices((nx - (not wrap_x), ny - (not wrap_y))).reshape(2, -1)
    a, b, c, d = ((x + i) % nx * ny + (y + j) % ny for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)])
    return *np.indices((nx, ny)).reshape(2, -1), np.vstack([np.c_[a, b, c], np.c_[a, c, d]])


def box(extent_mm, voxel_mm, degrees=(20, -35, 10)):
    """An oblique, left-handed grid around the origin."""
    voxel_mm = np.broadcast_to(voxel_mm, 3)
    shape = np.rint(extent_mm / voxel_mm).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, True).as_matrix() * voxel_mm * [-1, 1, 1]
    affine[:3, 3] = -affine[:3, :3] @ (shape / 2 - 0.37)
    return Grid(tuple(shape.tolist()), affine)


@dataclass(frozen=True)
class Shell:
    power: int  # 3 for a sphere; 2 for a cylinder along z
    white_mm: float
    pial_mm: float

    def depth(self, points, model):
        power = self.power if model == "equivol" else 1
        radii = np.linalg.norm(points[..., : self.power], axis=-1)
        return (radii**power - self.white_mm**power) / (self.pial_mm**power - self.white_mm**power)

    def depth_image(self, grid, model):
        return self.depth(grid.points(), model).reshape(grid.shape)

    def cortex(self):
        if self.power == 3:
            (outward, faces), along = sphere(1500), 0
        else:
            x, y, faces = lattice(60, 41, wrap_x=True)
            outward = np.c_[np.cos(x * np.pi / 30), np.sin(x * np.pi / 30), 0 * x]
            along = np.outer(y / 2 - 10, [0, 0, 1])
        faces = faces if self.pial_mm > self.white_mm else faces[:, ::-1]
        return Cortex(along + outward * self.white_mm, along + outward * self.pial_mm, faces)

    def rim(self, grid):
        depth = self.depth_image(grid, "equidist")
        return Volume(np.select([depth < 0, depth > 1], [2, 1], 3), grid.affine)


SHELLS = [Shell(power, *radii) for power, radii in product((3, 2), [(1.5, 3.9), (3.9, 1.5)])]


def s1_cortex(folder, side):
    white, faces = nib.load(folder / f"surfaces/wm_{side}.gii").agg_data()
    pial = nib.load(folder / f"surfaces/pia_{side}.gii").darrays[0].data
    return Cortex(white.astype(float), pial.astype(float), faces)


def read(path):
    image = nib.load(path)
    return Volume(np.asarray(image.dataobj), image.affine)
