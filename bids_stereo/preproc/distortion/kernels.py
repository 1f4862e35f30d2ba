"""The loops over voxels of the reversed-polarity fit, in single precision.

Each output value is made by one thread, so results do not depend on the number of threads.
"""

import numpy as np
from numba import float32, njit, prange, uint64

from bids_stereo.core.space import Array

_BLOCK = 1024


@njit(cache=True, fastmath=True, inline="always")
def _taps(position: float, size: int, pitch: int) -> tuple:
    """Four offsets into the flat image, their spline weights and the weights' derivatives."""
    position = min(max(position, float32(-2)), float32(size + 1))  # type: ignore
    base = int(position + float32(2)) - 2
    t = position - float32(base)
    s = float32(1) - t
    last = size - 1
    offset = (
        uint64(min(max(base - 1, 0), last) * pitch),
        uint64(min(max(base, 0), last) * pitch),
        uint64(min(max(base + 1, 0), last) * pitch),
        uint64(min(max(base + 2, 0), last) * pitch),
    )
    tt, ss = float32(0.5) * t * t, float32(0.5) * s * s
    third, two, three = float32(1 / 3), float32(2), float32(3)
    weight = (
        ss * s * third,
        two * third - tt * (two - t),
        two * third - ss * (two - s),
        tt * t * third,
    )
    return offset, weight, (-ss, three * tt - two * t, two * s - three * ss, tt)


@njit(cache=True, fastmath=True)
def _sample(image: Array, voxels: Array, start: int, stop: int, out: Array) -> None:
    nx, ny, nz = image.shape
    flat = image.reshape(image.size)
    for n in range(start, stop):
        ix, wx, dx = _taps(voxels[0, n], nx, ny * nz)
        iy, wy, dy = _taps(voxels[1, n], ny, nz)
        iz, wz, dz = _taps(voxels[2, n], nz, 1)
        value = gx = gy = gz = float32(0)
        for i in range(4):
            plane = plane_y = plane_z = float32(0)
            for j in range(4):
                at = ix[i] + iy[j]
                a, b, c, d = flat[at + iz[0]], flat[at + iz[1]], flat[at + iz[2]], flat[at + iz[3]]
                line = wz[0] * a + wz[1] * b + wz[2] * c + wz[3] * d
                plane += wy[j] * line
                plane_y += dy[j] * line
                plane_z += wy[j] * (dz[0] * a + dz[1] * b + dz[2] * c + dz[3] * d)
            value += wx[i] * plane
            gx += dx[i] * plane
            gy += wx[i] * plane_y
            gz += wx[i] * plane_z
        out[0, n], out[1, n], out[2, n], out[3, n] = value, gx, gy, gz


@njit(cache=True, parallel=True)
def sample_with_gradient(image: Array, voxels: Array) -> Array:
    """Value and three derivatives (4, n) at ``voxels`` (3, n), with the edges repeated.

    The image's values serve as spline coefficients. That blurs by 0.58 voxel, but nearly equally
    at every position, so a fit cannot lower its noise by shifting half a voxel.
    """
    out = np.empty((4, voxels.shape[1]), np.float32)
    for block in prange((voxels.shape[1] + _BLOCK - 1) // _BLOCK):
        start = np.int64(block) * _BLOCK
        _sample(image, voxels, start, min(start + _BLOCK, voxels.shape[1]), out)  # type: ignore
    return out


@njit(cache=True, inline="always")
def _row(m: Array, axis: int, x: Array, y: Array, z: Array, n: int) -> float:
    return m[axis, 0] * x[n] + m[axis, 1] * y[n] + m[axis, 2] * z[n] + m[axis, 3]


@njit(cache=True)
def displaced(matrix: Array, voxels: Array, step: Array, shift_mm: Array) -> Array:
    """Voxels (3, n) taken through a matrix, then ``step`` (3,) further for each mm of shift."""
    out = np.empty_like(voxels)
    x, y, z = voxels[0], voxels[1], voxels[2]
    for axis in range(3):
        for n in range(len(x)):
            out[axis, n] = _row(matrix, axis, x, y, z, n) + step[axis] * shift_mm[n]
    return out


@njit(cache=True)
def along_motions(motions: Array, voxels: Array, gradient: Array, scale: Array) -> Array:
    """The change (k, n) of a scaled image as its voxels move by each matrix (k, 4, 4)."""
    out = np.empty((len(motions), len(scale)), np.float32)
    x, y, z = voxels[0], voxels[1], voxels[2]
    for k in range(len(motions)):
        matrix = motions[k]
        for n in range(len(x)):
            out[k, n] = scale[n] * (
                gradient[0, n] * _row(matrix, 0, x, y, z, n)
                + gradient[1, n] * _row(matrix, 1, x, y, z, n)
                + gradient[2, n] * _row(matrix, 2, x, y, z, n)
            )
    return out


@njit(cache=True)
def mixed(matrices: Array, parts: tuple[Array, ...]) -> Array:
    """Each voxel's matrix (k, k, n) times its vector, given as k arrays (n,)."""
    size = matrices.shape[2]
    out = np.zeros((len(parts), size), np.float32)
    for start in range(0, size, _BLOCK):
        block = slice(start, start + _BLOCK)
        for a in range(len(parts)):
            for b in range(len(parts)):
                total, weight, part = out[a, block], matrices[a, b, block], parts[b][block]
                for n in range(len(total)):
                    total[n] += weight[n] * part[n]
    return out
