"""The simulator's own interpolation and its forward model of distortion."""

import numba
import numpy as np

from bids_stereo.core.space import Array, Grid, Volume


def centered_grid(semi_axes_mm: Array, voxel_mm: float) -> Grid:
    """An RAS grid about the origin that holds a box with these half-sides."""
    shape = np.ceil(2 * semi_axes_mm / voxel_mm).astype(int) + 1
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = -(shape - 1) / 2 * voxel_mm
    return Grid((int(shape[0]), int(shape[1]), int(shape[2])), affine)


def subdivide(grid: Grid, parts: Array, margin_voxels: Array) -> Grid:
    """Widen ``grid`` by whole voxels on both sides, and cut each voxel into ``parts`` by axis."""
    shape = (np.array(grid.shape) + 2 * margin_voxels) * parts
    fine_to_coarse = np.diag([*(1 / parts), 1.0])
    fine_to_coarse[:3, 3] = 0.5 / parts - 0.5 - margin_voxels
    return Grid((int(shape[0]), int(shape[1]), int(shape[2])), grid.affine @ fine_to_coarse)


def sample(source: Volume, grid: Grid) -> Array:
    """Trilinear values of ``source`` on a grid in the same world; its faces extend outwards."""
    out = np.empty(grid.shape, np.float32)
    _trilinear(source.data, np.linalg.inv(source.affine) @ grid.affine, out)
    return out


def push(mass: Array, shift_voxels: Array, axis: int, parts: int, margin_voxels: int) -> Array:
    """Move each cell's signal along ``axis`` and add up what lands in each voxel.

    The cells are ``parts`` to a voxel along ``axis`` and reach ``margin_voxels`` past both faces.
    Signal is conserved, so it piles up where shifts converge, even where they fold over.
    """
    cells = np.moveaxis(mass, axis, -1)
    voxels = cells.shape[-1] // parts - 2 * margin_voxels
    out = np.zeros((*cells.shape[:2], voxels), np.float32)
    _spread(cells, np.moveaxis(shift_voxels, axis, -1), parts, margin_voxels, out)
    return np.moveaxis(out, -1, axis)


@numba.njit(cache=True, inline="always")
def _cell(position: float, size: int) -> tuple[int, float]:
    inside = min(max(position, 0.0), size - 1.0)
    low = min(int(inside), size - 2)
    return low, inside - low


@numba.njit(cache=True)
def _trilinear(data: Array, m: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            start_x = m[0, 0] * i + m[0, 1] * j + m[0, 3]
            start_y = m[1, 0] * i + m[1, 1] * j + m[1, 3]
            start_z = m[2, 0] * i + m[2, 1] * j + m[2, 3]
            for k in range(out.shape[2]):
                x, u = _cell(start_x + m[0, 2] * k, data.shape[0])
                y, v = _cell(start_y + m[1, 2] * k, data.shape[1])
                z, w = _cell(start_z + m[2, 2] * k, data.shape[2])
                a = data[x, y, z] * (1 - w) + data[x, y, z + 1] * w
                b = data[x, y + 1, z] * (1 - w) + data[x, y + 1, z + 1] * w
                c = data[x + 1, y, z] * (1 - w) + data[x + 1, y, z + 1] * w
                d = data[x + 1, y + 1, z] * (1 - w) + data[x + 1, y + 1, z + 1] * w
                out[i, j, k] = (a + (b - a) * v) * (1 - u) + (c + (d - c) * v) * u


@numba.njit(cache=True)
def _spread(mass: Array, shift: Array, parts: int, margin: int, out: Array) -> None:
    # Positions count from the slab's face, so voxel v spans v to v + 1. A cell's signal is spread
    # evenly between the places where its two ends land.
    last, width = mass.shape[2] - 1, 1.0 / parts
    for a in range(mass.shape[0]):
        for b in range(mass.shape[1]):
            end = shift[a, b, 0] - margin
            for c in range(last + 1):
                start = end
                moved = 0.5 * (shift[a, b, c] + shift[a, b, min(c + 1, last)])
                end = (c + 1) * width - margin + moved
                low = min(start, end)
                high = max(start, end, low + 1e-6)
                density = mass[a, b, c] * width / (high - low)
                for v in range(max(int(low), 0), min(int(high + 1), out.shape[2])):
                    out[a, b, v] += density * (min(high, v + 1.0) - max(low, float(v)))
