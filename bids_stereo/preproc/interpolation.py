"""Compiled interpolation of one 3D image at fractional voxel indices.

All methods share one rule for what was not measured. A point is NaN if it lies more than half a
voxel beyond the outermost voxel centres, or if its nearest voxel is not finite. Otherwise taps past
a face repeat the face's voxel, and taps on unmeasured voxels repeat the nearest voxel, so that
nothing rings and the unmeasured region does not grow.

Every output value is computed on its own, so results do not depend on the number of threads.
"""

from typing import TypeAlias

import numpy as np
from numba import njit, prange, uintp

from bids_stereo.core.space import Array

NEAREST, LINEAR, LANCZOS = range(3)

_TAPS = 6
_TABLE_STEPS = 2048  # Rounds a position by at most 0.00025 voxel.
_REACH = 0.5 + 1e-4  # Headers are single precision: a point on the limit must not flicker.
_FAST = {"contract", "reassoc", "nsz"}  # Not "nnan": NaN has a meaning here.

# An image is passed as flat float32 memory and its layout (nx, ny, nz, then the three strides), so
# that one compiled kernel serves every storage order.
Layout: TypeAlias = tuple[int, ...]


def as_voxels(data: Array) -> tuple[Array, Layout]:
    """The memory and layout of a 3D array, with no copy if it is contiguous float32."""
    if data.dtype != np.float32 or not data.flags.forc:
        data = np.asfortranarray(data, np.float32)
    flat = data.ravel(order="K").view()
    flat.flags.writeable = False
    nx, ny, nz = data.shape
    strides = (1, nx, nx * ny) if data.flags.f_contiguous else (ny * nz, nz, 1)
    return flat, (nx, ny, nz, *strides)


def _lanczos_table() -> Array:
    """Weights (steps + 1, 6) of the voxels -2 to 3 for each fraction; each row sums to one."""
    distance = np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] - np.arange(-2, 4)
    weights = np.round(np.sinc(distance) * np.sinc(distance / 3), 12)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_WEIGHTS = _lanczos_table()


@njit(inline="always")
def _offset(layout: Layout, axis: int, index: int) -> int:
    return uintp(min(max(index, 0), layout[axis] - 1) * layout[axis + 3])


@njit(inline="always")
def _split(position: float) -> tuple[int, int]:
    """The first of the six taps, and the row of their weights in the table."""
    below = int(position + 1) - 1
    return below - 2, uintp((position - below) * _TABLE_STEPS + 0.5)


@njit(cache=True, fastmath=_FAST)
def _lanczos(flat: Array, layout: Layout, x: float, y: float, z: float) -> float:
    (i, fx), (j, fy), (k, fz) = _split(x), _split(y), _split(z)
    # The first axis is unrolled, so that its six sums stay in registers and run side by side.
    i0, i1, i2 = _offset(layout, 0, i), _offset(layout, 0, i + 1), _offset(layout, 0, i + 2)
    i3, i4, i5 = _offset(layout, 0, i + 3), _offset(layout, 0, i + 4), _offset(layout, 0, i + 5)
    s0 = s1 = s2 = s3 = s4 = s5 = np.float32(0)
    for c in range(_TAPS):
        plane = _offset(layout, 2, k + c)
        for b in range(_TAPS):
            row = plane + _offset(layout, 1, j + b)
            weight = _WEIGHTS[fz, c] * _WEIGHTS[fy, b]
            s0 += weight * flat[row + i0]
            s1 += weight * flat[row + i1]
            s2 += weight * flat[row + i2]
            s3 += weight * flat[row + i3]
            s4 += weight * flat[row + i4]
            s5 += weight * flat[row + i5]
    low = s0 * _WEIGHTS[fx, 0] + s1 * _WEIGHTS[fx, 1] + s2 * _WEIGHTS[fx, 2]
    return low + s3 * _WEIGHTS[fx, 3] + s4 * _WEIGHTS[fx, 4] + s5 * _WEIGHTS[fx, 5]


@njit(cache=True)
def _lanczos_near_gap(
    flat: Array, layout: Layout, x: float, y: float, z: float, nearest: float
) -> float:
    (i, fx), (j, fy), (k, fz) = _split(x), _split(y), _split(z)
    total = 0.0
    for c in range(_TAPS):
        for b in range(_TAPS):
            row = _offset(layout, 2, k + c) + _offset(layout, 1, j + b)
            for a in range(_TAPS):
                value = flat[row + _offset(layout, 0, i + a)]
                if np.isfinite(value):
                    weight = _WEIGHTS[fz, c] * _WEIGHTS[fy, b] * _WEIGHTS[fx, a]
                    total += weight * (value - nearest)
    return nearest + total


@njit(cache=True, fastmath=_FAST)
def _linear(flat: Array, layout: Layout, x: float, y: float, z: float, nearest: float) -> float:
    i, j, k = int(x + 1) - 1, int(y + 1) - 1, int(z + 1) - 1
    total = 0.0
    for c in range(2):
        for b in range(2):
            row = _offset(layout, 2, k + c) + _offset(layout, 1, j + b)
            weight = (z - k if c else k + 1 - z) * (y - j if b else j + 1 - y)
            for a in range(2):
                value = flat[row + _offset(layout, 0, i + a)]
                if np.isfinite(value):
                    total += weight * (x - i if a else i + 1 - x) * (value - nearest)
    return nearest + total


@njit(inline="always")
def _value_at(flat: Array, layout: Layout, x: float, y: float, z: float, method: int) -> float:
    nx, ny, nz = layout[0], layout[1], layout[2]
    if not (
        -_REACH <= x <= nx - 1 + _REACH
        and -_REACH <= y <= ny - 1 + _REACH
        and -_REACH <= z <= nz - 1 + _REACH
    ):
        return np.nan
    row = _offset(layout, 2, int(z + 0.5)) + _offset(layout, 1, int(y + 0.5))
    nearest = flat[row + _offset(layout, 0, int(x + 0.5))]
    if not np.isfinite(nearest):
        return np.nan
    if method == NEAREST:
        return nearest
    if method == LINEAR:
        return _linear(flat, layout, x, y, z, nearest)
    value = _lanczos(flat, layout, x, y, z)
    return value if np.isfinite(value) else _lanczos_near_gap(flat, layout, x, y, z, nearest)


@njit(inline="always")
def _moved(matrix: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )


@njit(cache=True, parallel=True)
def at_points(
    flat: Array, layout: Layout, points: Array, points_to_voxels: Array, method: int
) -> Array:
    """Values (n,) at points (n, 3), which a 4 x 4 matrix takes to the image's voxel indices."""
    values = np.empty(len(points), np.float32)
    for n in prange(len(points)):
        x, y, z = _moved(points_to_voxels, points[n, 0], points[n, 1], points[n, 2])
        values[n] = _value_at(flat, layout, x, y, z, method)
    return values


@njit(cache=True, parallel=True)
def on_grid(
    flat: Array,
    layout: Layout,
    out_to_voxels: Array,
    shift: Array,
    axis: int,
    method: int,
    out: Array,
) -> None:
    """Fill ``out`` (z, y, x), whose indices (x, y, z) a 4 x 4 matrix takes to the image's.

    ``shift`` (z, y, x) is then added along the image's ``axis``; it is unused if that is -1.
    """
    nz, ny, nx = out.shape
    for row in prange(nz * ny):
        k, j = np.int64(row) // ny, np.int64(row) % ny
        for i in range(nx):
            x, y, z = _moved(out_to_voxels, i, j, k)
            if axis == 0:
                x += shift[k, j, i]
            elif axis == 1:
                y += shift[k, j, i]
            elif axis == 2:
                z += shift[k, j, i]
            out[k, j, i] = _value_at(flat, layout, x, y, z, method)
