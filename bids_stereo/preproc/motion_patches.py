"""The compiled inner loops of the motion fit.

Images are finite, float32 and indexed (z, y, x). Points are (patches, 3, n). Each patch is computed
on its own, so results do not depend on the number of threads.
"""

import numpy as np
from numba import njit, prange, uintp

from bids_stereo.core.space import Array

_FAST = {"contract", "reassoc", "nsz"}


@njit(cache=True, fastmath=_FAST)
def _locate(
    points: Array, row: Array, count: int, margin: float, index: Array, weight: Array
) -> None:
    """Fill ``index`` along one axis, and fade ``weight`` to 0 at ``margin`` inside its faces.

    A negative margin is for an axis too thin to fade, and cuts off that far outside.
    """
    a, b, c, d = np.float32(row[0]), np.float32(row[1]), np.float32(row[2]), np.float32(row[3])
    zero, one, last, edge = np.float32(0), np.float32(1), np.float32(count - 1), np.float32(margin)
    for n in range(len(index)):
        at = a * points[0, n] + b * points[1, n] + c * points[2, n] + d
        depth = min(at, last - at) - edge
        weight[n] *= min(max(depth, zero), one) if margin >= 0 else np.float32(depth >= 0)
        index[n] = min(at, last) if at > 0 else zero


@njit(cache=True, fastmath=_FAST)
def _trilinear(image: Array, voxels: Array, out: Array) -> None:
    nz, ny, nx = image.shape
    flat = image.reshape(-1)
    dx, dy, dz = uintp(nx > 1), uintp(nx * (ny > 1)), uintp(nx * ny * (nz > 1))
    last_x, last_y, last_z = max(nx - 2, 0), max(ny - 2, 0), max(nz - 2, 0)
    for n in range(len(out)):
        x, y, z = voxels[0, n], voxels[1, n], voxels[2, n]
        i, j, k = min(int(x), last_x), min(int(y), last_y), min(int(z), last_z)
        u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        near = uintp((k * ny + j) * nx + i)
        far = near + dz
        a = flat[near] + u * (flat[near + dx] - flat[near])
        b = flat[near + dy] + u * (flat[near + dy + dx] - flat[near + dy])
        c = flat[far] + u * (flat[far + dx] - flat[far])
        d = flat[far + dy] + u * (flat[far + dy + dx] - flat[far + dy])
        low, high = a + v * (b - a), c + v * (d - c)
        out[n] = low + w * (high - low)


@njit(cache=True, parallel=True, fastmath=_FAST)
def read_patches(
    image: Array, support: Array, margins: Array, points: Array, to_voxels: Array, prior: Array
) -> tuple[Array, Array]:
    """Values (patches, n) less their weighted mean, and weights: ``prior`` times the trust.

    ``support`` is empty for an image without gaps.
    """
    values, weights = np.empty(prior.shape, np.float32), np.empty(prior.shape, np.float32)
    size = prior.shape[1]
    for p in prange(len(prior)):
        voxels, value, weight = np.empty((3, size), np.float32), values[p], weights[p]
        for n in range(size):
            weight[n] = prior[p, n]
        for axis in range(3):
            count = image.shape[2 - axis]
            _locate(points[p], to_voxels[axis], count, margins[axis], voxels[axis], weight)
        if support.size:
            _trilinear(support, voxels, value)
            for n in range(size):
                weight[n] *= value[n]
        _trilinear(image, voxels, value)
        _center(value, weight)
    return values, weights


@njit(cache=True, fastmath=_FAST, forceinline=True)
def _dot(a: Array, b: Array) -> float:
    total = np.float32(0)
    for n in range(len(a)):
        total += a[n] * b[n]
    return total  # type: ignore[return-value]


@njit(cache=True, fastmath=_FAST)
def _center(values: Array, weights: Array) -> None:
    total = np.float32(0)
    for n in range(len(weights)):
        total += weights[n]
    mean = np.float32(_dot(weights, values) / max(total, 1e-6))  # type: ignore[operator]
    for n in range(len(values)):
        values[n] -= mean


@njit(cache=True)
def _partial_out(gram: Array, row: int) -> None:
    """Regress a row out of the later ones, within the upper triangle of their Gram matrix."""
    pivot = max(gram[row, row], 1e-9)
    for a in range(row + 1, len(gram)):
        share = gram[row, a] / pivot
        for b in range(a, len(gram)):
            gram[a, b] -= share * gram[row, b]


@njit(cache=True, parallel=True, fastmath=_FAST)
def patch_grams(design: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Each patch's sums, for a design (patches, k, n) of one, the reference and its changes.

    Returns (patches, 3): the total weight, and the energies of the reference and of the values
    about their means; and the Gram matrices (patches, k - 1, k - 1) of the changes and the values,
    once an offset and a gain are regressed out of them.
    """
    count, k, size = design.shape
    sums, left = np.empty((count, 3)), np.empty((count, k - 1, k - 1))
    for p in prange(count):
        gram, weighted = np.empty((k + 1, k + 1)), np.empty(size, np.float32)
        for a in range(k + 1):
            row = design[p, a] if a < k else values[p]
            for n in range(size):
                weighted[n] = row[n] * weights[p, n]
            for b in range(a, k):
                gram[a, b] = _dot(weighted, design[p, b])
            gram[a, k] = _dot(weighted, values[p])
        _partial_out(gram, 0)
        sums[p, 0], sums[p, 1], sums[p, 2] = gram[0, 0], gram[1, 1], gram[k, k]
        _partial_out(gram, 1)
        for a in range(k - 1):
            for b in range(a, k - 1):
                left[p, a, b] = left[p, b, a] = gram[a + 2, b + 2]
    return sums, left
