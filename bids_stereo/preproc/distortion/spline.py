"""Cubic B-splines: a separable basis for the field, and a sampler for the scans."""

from functools import reduce

import numba
import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from bids_stereo.core.space import Array, Grid

# A membrane term makes the field level off over about this distance where there is no signal.
LEVELLING_MM = 60.0


def separable(matrices: list[Array], data: Array) -> Array:
    """Multiply each axis of a 3D array by its own matrix."""
    x, y, z = matrices
    data = (x @ data.reshape(data.shape[0], -1)).reshape(len(x), *data.shape[1:])
    data = y @ data
    return (data.reshape(-1, data.shape[2]) @ z.T).reshape(len(x), len(y), len(z))


class Basis:
    """Splines with knots about ``knot_mm`` apart on a grid, seen at every ``stride``-th voxel.

    Along each axis the splines are mixed into orthonormal modes of rising curvature. The same
    space is spanned, but the bending energy becomes a sum of squares with the weights
    ``roughness``, which also makes a diagonal preconditioner effective.
    """

    def __init__(self, grid: Grid, knot_mm: Array, stride: Array) -> None:
        self.voxels = [
            np.arange((n - 1) % step // 2, n, step)
            for n, step in zip(grid.shape, stride, strict=True)
        ]
        axes = [_modes(*axis) for axis in zip(grid.shape, grid.voxel_mm, knot_mm, strict=True)]
        self._whole = [values for values, _, _, _ in axes]
        self._values = [a[0][at] for a, at in zip(axes, self.voxels, strict=True)]
        self._slopes = [a[1][at] for a, at in zip(axes, self.voxels, strict=True)]
        first = np.ix_(*(a[2] for a in axes))
        second = np.ix_(*(a[3] for a in axes))
        mixed = first[0] * first[1] + first[0] * first[2] + first[1] * first[2]
        self.roughness = (sum(second) + 2 * mixed + sum(first) / LEVELLING_MM**2).astype(np.float32)

    def _matrices(self, along: int | None) -> list[Array]:
        return [self._slopes[a] if a == along else self._values[a] for a in range(3)]

    def expand(self, coefficients: Array, along: int | None = None) -> Array:
        """Values at the chosen voxels, or their slope per voxel ``along`` an axis."""
        return separable(self._matrices(along), coefficients)

    def collect(self, values: Array, along: int | None = None) -> Array:
        """The transpose of ``expand``."""
        return separable([m.T for m in self._matrices(along)], values)

    def energy(self, along: int | None = None) -> Array:
        """Each mode's sum of squares under ``expand``."""
        return reduce(np.multiply, np.ix_(*((m**2).sum(0) for m in self._matrices(along))))

    def fit(self, whole: Array) -> Array:
        """Least-squares coefficients of values on the whole grid."""
        return separable([m.T for m in self._whole], whole)

    def whole(self, coefficients: Array) -> Array:
        """Values on the whole grid."""
        return separable(self._whole, coefficients)


def _modes(size: int, voxel_mm: float, knot_mm: float) -> tuple[Array, Array, Array, Array]:
    """One axis: values and slopes (size, modes), and each mode's squared slope and curvature."""
    degree = min(3, size - 1)
    spans = int(np.clip(round((size - 1) * voxel_mm / knot_mm), 1, size - degree))
    knots = np.pad(np.linspace(0, max(size - 1, 1), spans + 1), degree, mode="edge")
    splines = BSpline(knots, np.eye(spans + degree), degree)
    # SciPy writes out of bounds when asked for a derivative far above the degree.
    values, slopes, curves = (
        splines(np.arange(size), order) if order <= degree else np.zeros((size, spans + degree))
        for order in range(3)
    )
    slope_energy = slopes.T @ slopes / voxel_mm**2
    curve_energy = curves.T @ curves / voxel_mm**4
    _, mix = linalg.eigh(curve_energy + slope_energy / LEVELLING_MM**2, values.T @ values)
    return (
        (values @ mix).astype(np.float32),
        (slopes @ mix).astype(np.float32),
        np.abs(np.sum(mix * (slope_energy @ mix), axis=0)),
        np.abs(np.sum(mix * (curve_energy @ mix), axis=0)),
    )


@numba.njit(cache=True, fastmath=True, inline="always")
def _taps(position: float, size: int) -> tuple:
    """Four voxel indices, their spline weights and the weights' derivatives."""
    position = min(max(position, -2.0), size + 1.0)
    base = int(position + 2.0) - 2
    t = position - base
    s = 1.0 - t
    last = size - 1
    index = (
        min(max(base - 1, 0), last),
        min(max(base, 0), last),
        min(max(base + 1, 0), last),
        min(max(base + 2, 0), last),
    )
    weight = (s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6)
    return index, weight, (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)


@numba.njit(cache=True, fastmath=True)
def sample_with_gradient(image: Array, voxels: Array) -> Array:
    """Value and three derivatives (4, n) at ``voxels`` (3, n), with the edges repeated.

    The image's values serve as spline coefficients. That blurs by 0.58 voxel, but nearly equally
    at every position, so a fit cannot lower its noise by shifting half a voxel.
    """
    out = np.empty((4, voxels.shape[1]), np.float32)
    for n in range(voxels.shape[1]):
        ix, wx, dx = _taps(voxels[0, n], image.shape[0])
        iy, wy, dy = _taps(voxels[1, n], image.shape[1])
        iz, wz, dz = _taps(voxels[2, n], image.shape[2])
        value = gx = gy = gz = 0.0
        for i in range(4):
            plane = plane_y = plane_z = 0.0
            for j in range(4):
                x, y = np.uint64(ix[i]), np.uint64(iy[j])
                a, b = image[x, y, np.uint64(iz[0])], image[x, y, np.uint64(iz[1])]
                c, d = image[x, y, np.uint64(iz[2])], image[x, y, np.uint64(iz[3])]
                line = wz[0] * a + wz[1] * b + wz[2] * c + wz[3] * d
                plane += wy[j] * line
                plane_y += dy[j] * line
                plane_z += wy[j] * (dz[0] * a + dz[1] * b + dz[2] * c + dz[3] * d)
            value += wx[i] * plane
            gx += dx[i] * plane
            gy += wx[i] * plane_y
            gz += wx[i] * plane_z
        out[0, n], out[1, n], out[2, n], out[3, n] = value, gx, gy, gz
    return out
