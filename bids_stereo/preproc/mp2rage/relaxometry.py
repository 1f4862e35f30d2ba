"""T1 from the unified image, and R2* from the echoes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.mp2rage import Mp2rageSequence
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.mp2rage.morphology import thinned
from bids_stereo.preproc.resample import resample, sample

B1_TABLE = np.linspace(0.2, 2.0, 91)
SIGNAL_TABLE = np.linspace(-0.5, 0.5, 4001)
OUTLIER_B1 = 0.05
USUAL_B1 = (0.5, 1.5)  # the median in a head


def t1_map_s(unified: Array, sequence: Mp2rageSequence, b1: Array | None = None) -> Array:
    """T1 (x, y, z) by lookup; NaN where the signal is off the curve's monotonic part.

    ``b1`` (x, y, z) is the real flip angle over the nominal one (Marques and Gruetter, 2013).
    """
    if b1 is None:
        signal, t1_s = sequence.lookup()
        planes = (np.interp(plane, signal, t1_s, np.nan, np.nan) for plane in unified.T)
        return np.stack([plane.astype(np.float32) for plane in planes]).T
    curves = (sequence.lookup(ratio) for ratio in B1_TABLE)
    table = np.array([np.interp(SIGNAL_TABLE, *curve, np.nan, np.nan) for curve in curves])
    out = np.empty(unified.shape, np.float32, order="F")
    for k in range(unified.shape[2]):
        at = [_position(b1[..., k], B1_TABLE), _position(unified[..., k], SIGNAL_TABLE)]
        out[..., k] = ndimage.map_coordinates(table, at, order=1, cval=np.nan)
    return out


def at_nominal_b1(unified: Array, t1_s: Array, sequence: Mp2rageSequence) -> Array:
    """The unified image that exact flip angles would have given; unchanged where T1 is NaN."""
    out, known = unified.copy(order="K"), np.isfinite(t1_s)
    signal, table_s = sequence.lookup()
    out[known] = np.interp(t1_s[known], table_s[::-1], signal[::-1])
    return out


def _position(values: Array, table: Array) -> Array:
    """Fractional indices in an even table; NaN falls outside it."""
    return np.nan_to_num((values - table[0]) / (table[1] - table[0]), nan=-9)


def transmit_ratio(b1: Volume, tissue: Volume, nominal: float | None) -> tuple[Array, float]:
    """A B1 map as a ratio on the grid of the mask ``tissue``, and the value that stood for 1.

    Without ``nominal``, that is 1 or 100, whichever suits the map's median in the tissue. Holes
    take their nearest neighbour's value; outside the map's field of view the ratio is NaN.
    """
    coarse = thinned(tissue, 3.0)
    values = sample(b1, coarse.grid.points(coarse.data), "nearest")
    if (values > 0).sum() <= 0.25 * values.size:
        raise Unworkable("The B1 map covers little of the head.", "Check its header.")
    median = float(np.median(values[values > 0]))
    choices = (nominal,) if nominal else (1.0, 100.0)
    unit = next((c for c in choices if USUAL_B1[0] < median / c < USUAL_B1[1]), None)
    if unit is None:
        raise Unworkable(
            f"The B1 map's median in the head is {median:.3g}, far from "
            f"{' and '.join(f'{choice:g}' for choice in choices)}.",
            "Set anatomy.b1_nominal in the recipe to its value at the nominal flip angle.",
        )
    ratio = b1.data / unit
    holes = ~((ratio > B1_TABLE[0]) & (ratio < B1_TABLE[-1]))
    nearest = ndimage.distance_transform_edt(
        holes, b1.grid.voxel_mm, return_distances=False, return_indices=True
    )
    ratio = ratio[tuple(nearest)]
    # Only outliers take the median, which would flatten the field's peak.
    local = ndimage.median_filter(ratio, 3)
    ratio = np.where(np.abs(ratio - local) > OUTLIER_B1, local, ratio)
    return resample(b1.like(ratio), tissue.grid).data, unit


def r2star_per_s(echoes: Sequence[Array], times_s: Sequence[float]) -> Array:
    """The decay rate (x, y, z) from a line through the log magnitudes.

    Each echo is weighted by its squared signal, since the log magnifies the noise of weak ones.
    """
    out = np.empty(echoes[0].shape, np.float32, order="F")
    time_s: Array = np.reshape(times_s, (-1, 1, 1))
    for k in range(echoes[0].shape[2]):
        signal = np.array([echo[..., k] for echo in echoes], float)
        weight = np.where(signal > 0, signal**2, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            lag_s = time_s - (weight * time_s).sum(axis=0) / weight.sum(axis=0)
            logs = np.log(np.where(signal > 0, signal, 1))
            slope = (weight * lag_s * logs).sum(axis=0) / (weight * lag_s**2).sum(axis=0)
        out[..., k] = np.where((signal > 0).sum(axis=0) > 1, -slope, np.nan)
    return out
