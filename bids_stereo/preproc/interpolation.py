"""Compiled interpolation of one 3D image at fractional voxel indices.

All methods share one rule for what was not measured. A point is NaN if it lies more than half a
voxel beyond the outermost voxel centres, or if its nearest voxel is not finite. Otherwise taps past
a face repeat the face's voxel, and taps on unmeasured voxels repeat the nearest voxel, so that
nothing rings and the unmeasured region does not grow.

Every output value is computed on its own, so results do not depend on the number of threads.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import njit, prange, types, uintp
from numba.core import cgutils
from numba.extending import intrinsic

from bids_stereo.core.space import Array

NEAREST, LINEAR, LANCZOS = range(3)

_TAPS = 6
_LANES = 8  # Values in one vector instruction.
_TABLE_STEPS = 2048  # Rounds a position by at most 0.00025 voxel.
_REACH = 0.5 + 1e-4  # Headers are single precision: a point on the limit must not flicker.
_FAST = {"contract", "reassoc", "nsz"}  # Not "nnan": NaN has a meaning here.

# An image is passed as flat float32 memory and its layout (nx, ny, nz, then the three strides), so
# that one compiled kernel serves every storage order.
Layout: TypeAlias = tuple[int, ...]
Index: TypeAlias = np.uintp  # Unsigned, which spares the test for negative indices.


def as_voxels(data: Array, method: int) -> tuple[Array, Layout]:
    """The memory and layout of a 3D array, copied only if the method needs that."""
    if data.dtype != np.float32 or not data.flags.forc or method == LANCZOS:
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
def _offset(layout: Layout, axis: int, index: int) -> Index:
    return uintp(min(max(index, 0), layout[axis] - 1) * layout[axis + 3])


@njit(inline="always")
def _split(position: float) -> tuple[int, Index]:
    """The first of the six taps, and the row of their weights in the table."""
    below = int(position + 1) - 1
    return below - 2, uintp(int((position - below) * _TABLE_STEPS + 0.5))


@intrinsic
def _sum_rows(
    _: Any, flat: Any, planes: Any, rows: Any, plane_weights: Any, row_weights: Any
) -> Any:
    """The weighted sum of the eight values that start at each ``flat[plane + row]``.

    Numba does not turn so short a loop into vector instructions, so they are written out here.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        planes, rows, *weights = (cgutils.unpack_tuple(builder, part) for part in arguments[1:])
        vector = ir.VectorType(ir.FloatType(), _LANES)
        lanes = [ir.IntType(32)(lane) for lane in range(_LANES)]

        def load(offset: Any) -> Any:
            address = builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
            return builder.load(address, align=4)

        def blend(vectors: list[Any], factors: list[Any]) -> Any:
            total = vector(None)
            for values, factor in zip(vectors, factors, strict=True):
                spread = vector(None)
                for lane in lanes:
                    spread = builder.insert_element(spread, factor, lane)
                term = builder.fmul(values, spread, flags=["contract"])
                total = builder.fadd(total, term, flags=["contract"])
            return total

        by_plane = [blend([load(builder.add(p, r)) for r in rows], weights[1]) for p in planes]
        total = blend(by_plane, weights[0])
        sums = [builder.extract_element(total, lane) for lane in lanes]
        return context.make_tuple(builder, signature.return_type, sums)

    result = types.UniTuple(types.float32, _LANES)
    return result(flat, planes, rows, plane_weights, row_weights), emit


@njit(inline="always")
def _six_offsets(layout: Layout, axis: int, first: int, base: Index) -> tuple[Index, ...]:
    return (
        base + _offset(layout, axis, first),
        base + _offset(layout, axis, first + 1),
        base + _offset(layout, axis, first + 2),
        base + _offset(layout, axis, first + 3),
        base + _offset(layout, axis, first + 4),
        base + _offset(layout, axis, first + 5),
    )


@njit(inline="always")
def _six_weights(step: Index) -> tuple[float, ...]:
    w = _WEIGHTS
    return w[step, 0], w[step, 1], w[step, 2], w[step, 3], w[step, 4], w[step, 5]


@njit(cache=True, fastmath=_FAST, forceinline=True)
def _lanczos(flat: Array, layout: Layout, x: float, y: float, z: float) -> float:
    """Needs a contiguous first axis of at least eight voxels."""
    (i, fx), (j, fy), (k, fz) = _split(x), _split(y), _split(z)
    start = min(max(i, 0), layout[0] - _LANES)
    planes, rows = _six_offsets(layout, 2, k, uintp(start)), _six_offsets(layout, 1, j, uintp(0))
    w, wy, wz = _six_weights(fx), _six_weights(fy), _six_weights(fz)
    s: Array = _sum_rows(flat, planes, rows, wz, wy)  # type: ignore[call-arg]
    if start == i:
        return s[0] * w[0] + s[1] * w[1] + s[2] * w[2] + s[3] * w[3] + s[4] * w[4] + s[5] * w[5]
    total = np.float32(0)
    for a in range(_TAPS):
        total += w[a] * s[min(max(i + a - start, 0), _LANES - 1)]
    return total


@njit(cache=True)
def _lanczos_by_tap(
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


@njit(cache=True, fastmath=_FAST, forceinline=True)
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
    value = _lanczos(flat, layout, x, y, z) if layout[3] == 1 and nx >= _LANES else np.nan
    return value if np.isfinite(value) else _lanczos_by_tap(flat, layout, x, y, z, nearest)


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
