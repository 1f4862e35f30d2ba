"""Interpolation of every slice to one moment of its volume."""

import numpy as np
from scipy.interpolate import CubicSpline

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume

_BLOCK_VOLUMES = 64


def shift_slices(
    series: Volume, slice_times_s: Array, axis: int, tr_s: float, target_s: float
) -> Volume:
    """A new series in which every slice is as at ``target_s`` after its volume's start.

    ``slice_times_s`` has one time for each slice along ``axis``, in storage order. Each voxel
    follows a natural cubic spline in time, which is held constant before its first and after its
    last sample. A sample that was not measured stays NaN and does not spread.
    """
    times_s = np.asarray(slice_times_s, float)
    _check_times(times_s, series.data.shape[axis], tr_s, target_s)
    count = series.data.shape[3]
    if count < 2:
        return series.like(series.data.astype(np.float32))
    volumes = np.arange(count)
    spline = CubicSpline(volumes, np.eye(count), bc_type="natural")
    out = np.empty(series.data.shape, np.float32, order="F")
    source, target = np.moveaxis(series.data, axis, 0), np.moveaxis(out, axis, 0)
    for index, time_s in enumerate(times_s):
        weights = spline(np.clip(volumes + (target_s - time_s) / tr_s, 0, count - 1))
        weights[np.abs(weights) < 1e-9] = 0  # Subnormal numbers make the product very slow.
        samples = np.array(source[index].T, np.float32, order="C").reshape(count, -1)
        missing = ~np.isfinite(samples)
        _bridge_gaps(samples, missing)
        shifted = _banded_product(weights.astype(np.float32), samples)
        shifted[missing] = np.nan
        target[index] = shifted.reshape(source[index].T.shape).T
    return series.like(out)


def _banded_product(weights: Array, samples: Array) -> Array:
    """``weights @ samples`` without the zeros, which would make its cost the square of the time."""
    out = np.empty_like(samples)
    for start in range(0, len(weights), _BLOCK_VOLUMES):
        rows = slice(start, start + _BLOCK_VOLUMES)
        used = np.flatnonzero(weights[rows].any(axis=0))
        near = slice(used[0], used[-1] + 1)
        np.matmul(weights[rows, near], samples[near], out=out[rows])
    return out


def _check_times(times_s: Array, slices: int, tr_s: float, target_s: float) -> None:
    if times_s.shape != (slices,):
        raise Unworkable(
            f"There are {times_s.size} slice times for {slices} slices.",
            "Correct SliceTiming or SliceEncodingDirection in the run's sidecar.",
        )
    if not (np.all((times_s >= 0) & (times_s < tr_s)) and 0 <= target_s <= tr_s):
        raise Unworkable(
            f"The slice times ({times_s.min():g} to {times_s.max():g} s) and their target "
            f"({target_s:g} s) do not all lie within the repetition time of {tr_s:g} s.",
            "Give SliceTiming and RepetitionTime in seconds.",
        )


def _bridge_gaps(samples: Array, missing: Array) -> None:
    """Hold each voxel of ``samples`` (time, voxels) at a neighbouring value through its gaps."""
    if not missing.any():
        return
    samples[missing] = np.nan
    for ordered in (samples, samples[::-1]):
        for t in range(1, len(ordered)):
            np.copyto(ordered[t], ordered[t - 1], where=np.isnan(ordered[t]))
