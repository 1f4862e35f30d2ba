"""Smooth random functions of position, which can be evaluated exactly anywhere."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.core.space import Array, Grid, apply_affine

CHUNK_POINTS = 50_000


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def spread_directions(count: int) -> Array:
    """Unit vectors (count, 3) on a Fibonacci spiral, from +z to -z."""
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z])


@dataclass(frozen=True, eq=False)
class Waves:
    """Plane waves of one wavelength in all directions; their sum has mean 0 and variance 1."""

    radians_per_mm: Array
    phases: Array

    @classmethod
    def random(cls, wavelength_mm: float, count: int, rng: np.random.Generator) -> "Waves":
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        directions = spread_directions(2 * count)[:count] @ turn
        return cls(directions * 2 * np.pi / wavelength_mm, rng.uniform(0, 2 * np.pi, count))

    def at(self, points: Array) -> Array:
        """Values (n,) at points (n, 3)."""
        total = np.empty(len(points), np.float32)
        for start in range(0, len(points), CHUNK_POINTS):
            part = slice(start, start + CHUNK_POINTS)
            angles = points[part] @ self.radians_per_mm.T + self.phases
            total[part] = np.cos(angles.astype(np.float32)).sum(axis=1)
        return total * (2 / len(self.phases)) ** 0.5


@dataclass(frozen=True, eq=False)
class Blobs:
    """A constant plus round Gaussians, which are separable on any grid with square corners."""

    centers_mm: Array
    sigmas_mm: Array
    heights: Array
    constant: float

    def moved(self, here_to_there: Array) -> "Blobs":
        centers_mm = apply_affine(here_to_there, self.centers_mm)
        return Blobs(centers_mm, self.sigmas_mm, self.heights, self.constant)

    def on(self, grid: Grid) -> Array:
        centers, voxel_mm = grid.to_voxels(self.centers_mm), grid.voxel_mm
        i, j, k = (
            np.exp(-0.5 * ((np.arange(n)[:, None] - centers[:, a]) * mm / self.sigmas_mm) ** 2)
            for a, (n, mm) in enumerate(zip(grid.shape, voxel_mm, strict=True))
        )
        values = (i[:, None] * j * self.heights).reshape(-1, len(centers)) @ k.T + self.constant
        return values.reshape(grid.shape).astype(np.float32)
