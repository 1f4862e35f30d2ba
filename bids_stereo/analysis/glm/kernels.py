"""Compiled passes over series (time, units), each of which replaces several of NumPy's.

Every unit is summed alone and in order of time, so its result depends on no other unit or thread.
"""

import numpy as np
from numba import njit

from bids_stereo.core.space import Array


@njit(cache=True, nogil=True, error_model="numpy")
def centre(series: Array, start: int, stop: int) -> tuple[Array, Array, Array]:
    """Units ``start:stop`` about their means, the means and the sums of squares; 0 with gaps."""
    volumes, count = len(series), stop - start
    total = np.zeros(count)
    for t in range(volumes):
        row = series[t, start:stop]
        for unit in range(count):
            total[unit] += row[unit]
    whole = np.isfinite(total)
    mean = np.where(whole, total / volumes, 0.0).astype(np.float32)
    block, squares = np.empty((volumes, count), np.float32), np.zeros(count, np.float32)
    for t in range(volumes):
        row, out = series[t, start:stop], block[t]
        for unit in range(count):
            value = row[unit] - mean[unit]
            value = value if whole[unit] else np.float32(0)
            out[unit] = value
            squares[unit] += value * value
    return block, mean, squares


@njit(cache=True, nogil=True, error_model="numpy")
def residual_correlation(series: Array, fitted: Array) -> Array:
    """The lag-one correlation of ``series - fitted``; 0 where nothing is left."""
    count = series.shape[1]
    last = np.zeros(count, np.float32)
    lagged, squares = np.zeros_like(last), np.zeros_like(last)
    for t in range(len(series)):
        row, model = series[t], fitted[t]
        for unit in range(count):
            value = row[unit] - model[unit]
            lagged[unit] += value * last[unit]
            squares[unit] += value * value
            last[unit] = value
    return lagged / np.maximum(squares, np.finfo(np.float32).tiny)


@njit(cache=True, nogil=True, error_model="numpy")
def gather_white(
    series: Array, units: Array, mean: Array, factor: Array, rho: Array, white: Array
) -> Array:
    """Fill ``white`` with ``units``, centred, scaled and whitened; give their sums of squares."""
    count = len(units)
    last, squares = np.zeros(count, np.float32), np.zeros(count, np.float32)
    first = np.sqrt(np.float32(1) - rho * rho)
    for t in range(len(series)):
        row, out = series[t], white[t]
        for k in range(count):
            out[k] = row[units[k]]
        for k in range(count):
            value = (out[k] - mean[k]) * factor[k]
            new = value - rho[k] * last[k] if t else value * first[k]
            out[k], last[k] = new, value
            squares[k] += new * new
    return squares


@njit(cache=True, nogil=True)
def scatter(values: Array, units: Array, out: Array) -> None:
    """``out[:, units] = values``, a row at a time."""
    for index in range(len(values)):
        source, target = values[index], out[index]
        for k in range(len(units)):
            target[units[k]] = source[k]


@njit(cache=True, nogil=True)
def add_variance(
    bins: Array, noise: Array, by_bin: Array, doubt: Array, variance: Array, uncertainty: Array
) -> None:
    """Add one run's share of a contrast's variance, and of the variance of that."""
    for unit in range(len(bins)):
        share = by_bin[bins[unit]] * noise[unit]
        variance[unit] += share
        uncertainty[unit] += share * share * doubt[bins[unit]]
