"""A separable basis of cubic B-splines for the field."""

from functools import reduce

import numpy as np
from scipy import linalg, ndimage
from scipy.interpolate import BSpline

from bids_stereo.core.space import Array, Grid

# A membrane term makes the field level off over about this distance where there is no signal.
LEVELLING_MM = 60.0


def separable(matrices: list[Array], data: Array) -> Array:
    """Multiply each axis of a 3D array by its own matrix."""
    x, y, z = matrices
    # The short last axis is the cheapest, so it is taken where the array is largest.
    shrinks = len(z) < data.shape[2]
    if shrinks:
        data = y @ _last_axis(z, data)
    data = (x @ data.reshape(data.shape[0], -1)).reshape(len(x), *data.shape[1:])
    return data if shrinks else _last_axis(z, y @ data)


def _last_axis(matrix: Array, data: Array) -> Array:
    flat = data.reshape(-1, data.shape[2]) @ np.ascontiguousarray(matrix.T)
    return flat.reshape(*data.shape[:2], len(matrix))


def blurred(data: Array, sigma: Array) -> Array:
    """A Gaussian blur with the edges repeated; matrix products outrun SciPy's filter."""
    matrices = [
        ndimage.gaussian_filter(np.eye(n, dtype=np.float32), (s, 0), mode="nearest", truncate=3)
        for n, s in zip(data.shape, sigma, strict=True)
    ]
    return separable(matrices, data)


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
        self._transposed = {
            along: [np.ascontiguousarray(m.T) for m in self._matrices(along)]
            for along in (None, 0, 1, 2)
        }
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
        return separable(self._transposed[along], values)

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
