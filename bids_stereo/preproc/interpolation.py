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
from numba import carray, njit, prange, types, uintp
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
    """Weights (steps + 1, 8) of the voxels -2 to 3 for each fraction, summing to 1, then zeros."""
    distance = np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] - np.arange(-2, 4)
    weights = np.round(np.sinc(distance) * np.sinc(distance / 3), 12)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.pad(weights, [(0, 0), (0, _LANES - _TAPS)]).astype(np.float32)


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
def _sum_taps(_: Any, flat: Any, planes: Any, rows: Any, table: Any, steps: Any) -> Any:
    """The weighted sum of the eight values that start at each ``flat[plane + row]``.

    ``steps`` are the rows of ``table`` that hold the weights along x, y and z. Numba does not turn
    so short a loop into vector instructions, so they are written out here.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        weights = context.make_array(table)(context, builder, arguments[3]).data
        planes, rows, steps = (cgutils.unpack_tuple(builder, arguments[n]) for n in (1, 2, 4))
        wx, wy, wz = (builder.gep(weights, [builder.mul(s, s.type(_LANES))]) for s in steps)
        vector, lane = ir.VectorType(ir.FloatType(), _LANES), ir.IntType(32)

        def load(address: Any) -> Any:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        def shuffle(values: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(values, values, ir.VectorType(lane, _LANES)(lanes))

        def blend(vectors: list[Any], factors: Any) -> Any:
            total = None
            for tap, values in enumerate(vectors):
                factor = builder.load(builder.gep(factors, [lane(tap)]))
                spread = shuffle(
                    builder.insert_element(vector(None), factor, lane(0)), [0] * _LANES
                )
                term = builder.fmul(values, spread, flags=["contract"])
                total = term if total is None else builder.fadd(total, term, flags=["contract"])
            return total

        starts = [builder.gep(data, [plane]) for plane in planes]
        by_plane = [blend([load(builder.gep(at, [row])) for row in rows], wy) for at in starts]
        total = builder.fmul(blend(by_plane, wz), load(wx))
        for half in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [n ^ half for n in range(_LANES)]))
        return builder.extract_element(total, lane(0))

    return types.float32(flat, planes, rows, table, steps), emit


@intrinsic
def _on_stack(_: Any) -> Any:
    """Memory for three rows of weights, without the cost of allocating an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.FloatType(), size=3 * _LANES)

    return types.CPointer(types.float32)(), emit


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


@njit(cache=True, fastmath=_FAST, forceinline=True)
def _lanczos(flat: Array, layout: Layout, x: float, y: float, z: float) -> float:
    """Needs a contiguous first axis of at least eight voxels."""
    (i, fx), (j, fy), (k, fz) = _split(x), _split(y), _split(z)
    start = min(max(i, 0), layout[0] - _LANES)
    planes, rows = _six_offsets(layout, 2, k, uintp(start)), _six_offsets(layout, 1, j, uintp(0))
    if start == i:
        return _sum_taps(flat, planes, rows, _WEIGHTS, (fx, fy, fz))  # type: ignore[call-arg]
    # Near a face, the weights of the taps beyond it go to the face's voxel.
    table = carray(_on_stack(), (3, _LANES))  # type: ignore[call-arg]
    for lane in range(_LANES):
        table[0, lane], table[1, lane], table[2, lane] = 0, _WEIGHTS[fy, lane], _WEIGHTS[fz, lane]
    for a in range(_TAPS):
        table[0, min(max(i + a - start, 0), _LANES - 1)] += _WEIGHTS[fx, a]
    return _sum_taps(flat, planes, rows, table, (0, 1, 2))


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


@njit(cache=True, fastmath=_FAST)
def _plan_axis(positions: Array, low: float, high: float, first: Array, steps: Array) -> None:
    """`_split` for a row, in vector instructions; ``steps`` is -1 outside ``low`` to ``high``."""
    for n in range(len(positions)):
        inside = (positions[n] >= low) & (positions[n] < high)
        position = positions[n] if inside else 0.0
        below = np.floor(position)
        first[n] = np.int32(below) - 2
        steps[n] = np.int32((position - below) * _TABLE_STEPS + 0.5) if inside else -1


@njit(cache=True, fastmath=_FAST)
def _lanczos_row(flat: Array, layout: Layout, at: Array, plan: Array, out: Array) -> None:
    """The quick way for points ``at`` (3, n) clear of the x and y faces; NaN for the others."""
    nx, ny, nz = layout[0], layout[1], layout[2]
    _plan_axis(at[0], 2.0, nx - _LANES + 3.0, plan[0], plan[3])
    _plan_axis(at[1], 2.0, ny - 3.0, plan[1], plan[4])
    _plan_axis(at[2], -_REACH, nz - 1 + _REACH, plan[2], plan[5])
    rows = _six_offsets(layout, 1, 0, uintp(0))
    k, planes = 0, _six_offsets(layout, 2, 0, uintp(0))
    for n in range(len(out)):
        if (plan[3, n] | plan[4, n] | plan[5, n]) < 0:
            out[n] = np.nan
            continue
        if plan[2, n] != k:
            k = plan[2, n]
            planes = _six_offsets(layout, 2, k, uintp(0))
        steps = uintp(plan[3, n]), uintp(plan[4, n]), uintp(plan[5, n])
        c = uintp(plan[1, n] * nx + plan[0, n])
        p = planes
        starts = p[0] + c, p[1] + c, p[2] + c, p[3] + c, p[4] + c, p[5] + c
        out[n] = _sum_taps(flat, starts, rows, _WEIGHTS, steps)  # type: ignore[call-arg]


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
    by_row = method == LANCZOS and layout[3] == 1 and layout[0] >= _LANES
    for k in prange(nz):
        at, plan = np.empty((3, nx)), np.empty((6, nx), np.int32)
        for j in range(ny):
            for a in range(3):
                slope = out_to_voxels[a, 0]
                start = out_to_voxels[a, 1] * j + out_to_voxels[a, 2] * k + out_to_voxels[a, 3]
                for i in range(nx):
                    at[a, i] = start + slope * np.int32(i)
            if axis >= 0:
                for i in range(nx):
                    at[axis, i] += shift[k, j, i]
            if by_row:
                _lanczos_row(flat, layout, at, plan, out[k, j])
            for i in range(nx):
                if not (by_row and np.isfinite(out[k, j, i])):
                    out[k, j, i] = _value_at(flat, layout, at[0, i], at[1, i], at[2, i], method)


@njit(cache=True, parallel=True)
def scale_by_jacobian(volume: Array, slopes: Array, step: Array) -> None:
    """Multiply ``volume`` (z, y, x) by 1 + ``step`` . ``slopes`` (3, z, y, x); NaN at a fold."""
    nz, ny, nx = volume.shape
    a, b, c, one, nan = step[0], step[1], step[2], np.float32(1), np.float32(np.nan)
    for k in prange(nz):
        for j in range(ny):
            row, dx, dy, dz = volume[k, j], slopes[0, k, j], slopes[1, k, j], slopes[2, k, j]
            for i in range(nx):
                jacobian = one + a * dx[i] + b * dy[i] + c * dz[i]
                row[i] *= jacobian if jacobian > 0 else nan
