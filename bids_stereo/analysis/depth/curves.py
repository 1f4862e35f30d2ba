"""Fits of baseline + amplitude x a channel's shape to reconstructions (Henderson et al. 2019).

A reconstruction is a sum of channels, so its product with each candidate curve follows from a
table of the curves' products with the channels. The table is in units of the channels' spacing.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bids_stereo.analysis.depth.basis import PAPER_SPACING, Basis, bump
from bids_stereo.core.space import Array

# The paper's grid, in spacings: centres to 0.75 beyond the outer channels, sizes of 1.5 to 15.
_STEP, _BEYOND, _SIZES = 0.1 / PAPER_SPACING, 0.75 / PAPER_SPACING, (1.5, 15)
_FINER_CENTER, _FINER_SIZE = 10, 2  # parts of a step, in the refinement
_CHUNK = 16  # fits whose scores stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Curves:
    """Each field has the shape of the reconstructions, without their last axis."""

    center: Array
    size: Array  # from the centre to where the curve meets its baseline
    amplitude: Array
    baseline: Array


@dataclass(frozen=True, eq=False)
class _Table:
    """Candidates by (centers, sizes), which reach one step beyond the paper's grid."""

    centers: Array
    sizes: Array
    mean: Array
    length: Array  # of the curve less its mean
    products: Array  # (centers, sizes, channels) of that curve at unit length with each channel


def _steps(low: float, high: float, parts: int) -> Array:
    return np.linspace(low - _STEP, high + _STEP, (round((high - low) / _STEP) + 2) * parts + 1)


@lru_cache(maxsize=4)
def _table(count: int, first: float, last: float, points: int) -> _Table:
    basis = Basis(np.arange(count, dtype=float), 0, np.linspace(first, last, points))
    centers = _steps(-_BEYOND, count - 1 + _BEYOND, _FINER_CENTER)
    sizes = _steps(_SIZES[0] / PAPER_SPACING, _SIZES[1] / PAPER_SPACING, _FINER_SIZE)
    channels, narrow = basis.channels(basis.grid), sizes[:, None].astype(np.float32)
    means, lengths, products = [], [], []
    for center in centers:
        curves = bump((basis.grid - center).astype(np.float32), narrow).astype(float)
        means.append(curves.mean(axis=1))
        curves -= means[-1][:, None]
        lengths.append(np.linalg.norm(curves, axis=1) + 1e-12)
        products.append(curves @ channels / lengths[-1][:, None])
    return _Table(centers, sizes, np.array(means), np.array(lengths), np.array(products))


def _best(along: Array, most: Array) -> Array:
    """The candidate that lowers the squared error most, with its weight from 0 to ``most``."""
    weight = np.maximum(np.minimum(along, most, out=most), 0, out=most)
    return (weight * (along + along - weight)).argmax(axis=1)


def _search(table: _Table, responses: Array, height: Array) -> tuple[Array, Array]:
    """The best candidates' indices: on the paper's grid, and then within a step of that."""
    coarse = np.s_[_FINER_CENTER:-1:_FINER_CENTER, _FINER_SIZE:-1:_FINER_SIZE]
    index = np.arange(table.length.size).reshape(table.length.shape)
    length, products = table.length.ravel(), table.products.reshape(index.size, -1)
    on_grid = index[coarse].ravel()
    around = index[: 2 * _FINER_CENTER + 1, : 2 * _FINER_SIZE + 1].ravel() - on_grid[0]
    rough_products = np.ascontiguousarray(products[on_grid].T, np.float32)
    rough_length = length[on_grid].astype(np.float32)
    best = np.empty(len(responses), int)
    for start in range(0, len(responses), _CHUNK):
        own, top = responses[start : start + _CHUNK], height[start : start + _CHUNK, None]
        rough = _best(own.astype(np.float32) @ rough_products, np.float32(top) * rough_length)
        near = on_grid[rough, None] + around
        fine = _best((products[near] @ own[..., None])[..., 0], top * length[near])
        best[start : start + _CHUNK] = near[np.arange(len(near)), fine]
    return np.divmod(best, len(table.sizes))


def fit_curves(basis: Basis, responses: Array) -> Curves:
    """Fit the reconstructions of channel ``responses`` (..., channels). NaN gives NaN.

    The amplitude lies between 0 and the reconstruction's height.
    """
    first, last = ((basis.grid[[0, -1]] - basis.centers[0]) / basis.spacing).round(9)
    table = _table(len(basis.centers), first, last, len(basis.grid))
    flat = responses.reshape(-1, responses.shape[-1])
    known = np.isfinite(flat).all(axis=1)
    flat = flat[known]
    drawn = flat @ basis.channels(basis.grid).T
    height = np.ptp(drawn, axis=1)
    best = _search(table, flat, height)
    amplitude = np.clip((table.products[best] * flat).sum(axis=1) / table.length[best], 0, height)
    fitted = np.full((4, known.size), np.nan)
    fitted[:, known] = (
        basis.centers[0] + basis.spacing * table.centers[best[0]],
        basis.spacing * table.sizes[best[1]],
        amplitude,
        drawn.mean(axis=1) - amplitude * table.mean[best],
    )
    return Curves(*fitted.reshape(4, *responses.shape[:-1]))
