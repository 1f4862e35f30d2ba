"""A compiled five-tap Gaussian filter, for the smoothing of every volume of a run."""

import numpy as np
from numba import njit

from bids_stereo.core.space import Array


def smooth_narrow(data: Array, sigmas: Array) -> Array:
    """Smooth a finite 3D image by ``sigmas`` voxels along each axis, of at most about 1.

    It equals ``scipy.ndimage.gaussian_filter(data, sigmas, mode="nearest", radius=2)``, in float32.
    """
    taps = np.exp(-0.5 * (np.arange(3) / np.maximum(sigmas, 1e-3)[:, None]) ** 2)
    taps /= 2 * taps.sum(axis=1, keepdims=True) - 1
    source = np.require(data.T, np.float32, ["C", "W"])
    return _filter(source, taps.astype(np.float32)).T


@njit(cache=True)
def _blend(rows: Array, at: int, taps: Array, out: Array) -> None:
    last = len(rows) - 1
    a, b, c = rows[max(at - 2, 0)], rows[max(at - 1, 0)], rows[at]
    d, e = rows[min(at + 1, last)], rows[min(at + 2, last)]
    middle, near, far = taps[0], taps[1], taps[2]
    for i in range(len(out)):
        out[i] = middle * c[i] + near * (b[i] + d[i]) + far * (a[i] + e[i])


@njit(cache=True)
def _filter(data: Array, taps: Array) -> Array:
    """Filter (z, y, x) one plane at a time, which keeps all three passes within the cache."""
    nz, ny, nx = data.shape
    out = np.empty_like(data)
    plane, line = np.empty(ny * nx, np.float32), np.empty(nx + 4, np.float32)
    planes, rows, inner = data.reshape(nz, ny * nx), plane.reshape(ny, nx), line[2:-2]
    middle, near, far = taps[0, 0], taps[0, 1], taps[0, 2]
    for k in range(nz):
        _blend(planes, k, taps[2], plane)
        for j in range(ny):
            _blend(rows, j, taps[1], inner)
            line[0] = line[1] = line[2]
            line[nx + 3] = line[nx + 2] = line[nx + 1]
            for i in range(nx):
                sides = near * (line[i + 1] + line[i + 3]) + far * (line[i] + line[i + 4])
                out[k, j, i] = middle * line[i + 2] + sides
    return out
