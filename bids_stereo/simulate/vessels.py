"""From neural responses to BOLD: the delay, and the veins that carry signal toward the pia."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import ndtr

from bids_stereo.core.space import Array
from bids_stereo.simulate.head import CortexPoints
from bids_stereo.simulate.options import ScanOptions
from bids_stereo.simulate.study import Event, Study

STEP_S = 0.05
LOCAL_CHANGE = 0.025
# Even activity then gives 2.5 times the change at the pia, near Markuerkiaga et al. (2016).
LEAK = 1.5
VEIN_GAIN = 4.0
BAND_SD = 0.1  # of the cortical depth
POOL_SIGMA_MM = 2.5
POOL_CELL_MM = 1.25


def time_courses(
    events: list[Event], conditions: int, times_s: Array, shift_s: float = 0.0
) -> Array:
    """BOLD time courses (times, conditions); a long block settles at 1.

    The impulse response is a difference of two gamma shapes, with a peak at 5.2 s and a late
    undershoot, both later by ``shift_s``. It is not the curve that the analyses assume.
    """
    lags_s = np.arange(0, 40, STEP_S)

    def hump(peak_s: float, power: float) -> Array:
        return (lags_s / peak_s) ** power * np.exp(power * (1 - lags_s / peak_s))

    step = np.cumsum(hump(5.2 + shift_s, 5.5) - 0.12 * hump(13.5 + shift_s, 11))
    step /= step[-1]
    courses = np.zeros((len(times_s), conditions), np.float32)
    for event in events:
        since_s = times_s - event.onset_s
        on, off = (np.interp(t, lags_s, step) for t in (since_s, since_s - event.duration_s))
        courses[:, event.condition] += on - off
    return courses


def tissue_change(study: Study, session: int, points: CortexPoints, options: ScanOptions) -> Array:
    """Fractional signal change (n, conditions): the local one plus a leak from all depths below."""
    below = np.mean(
        [
            study.response(session, replace(points, depth=points.depth * share))
            for share in (1 / 6, 1 / 2, 5 / 6)
        ],
        axis=0,
    )
    active, active_below = _band(points.depth[:, None], options.active_depth)
    leak = options.veins * LEAK * active_below * below
    return LOCAL_CHANGE * (active * study.response(session, points) + leak)


def _band(depth: Array, center: float) -> tuple[Array, Array]:
    """How active each depth is (at most 1), and the integral of that from the white matter up."""
    if center < 0:
        return np.ones_like(depth), depth
    z = (depth - center) / BAND_SD
    return np.exp(-(z**2) / 2), BAND_SD * np.sqrt(2 * np.pi) * (ndtr(z) - ndtr(-center / BAND_SD))


def vein_change(veins_mm: Array, sources_mm: Array, change: Array) -> Array:
    """Signal change (veins, conditions) in veins that pool the tissue's ``change`` around them."""
    everything = np.vstack([veins_mm, sources_mm])
    corner = everything.min(axis=0)
    cells = tuple(((sources_mm - corner) / POOL_CELL_MM).round().astype(int).T)
    shape = tuple((np.ptp(everything, axis=0) / POOL_CELL_MM).astype(int) + 2)
    flat, at = np.ravel_multi_index(cells, shape), ((veins_mm - corner) / POOL_CELL_MM).T

    def pooled(values: Array) -> Array:
        summed = np.bincount(flat, values, int(np.prod(shape))).reshape(shape)
        smooth = gaussian_filter(summed, POOL_SIGMA_MM / POOL_CELL_MM, mode="constant", truncate=2)
        return map_coordinates(smooth, at, order=1)

    weight = pooled(np.ones(len(sources_mm)))
    # The floor lets the response fade where a vein leaves the responsive cortex.
    weight = np.maximum(weight, max(0.3 * weight.max(initial=0), 1e-9))
    return VEIN_GAIN * np.column_stack([pooled(column) / weight for column in change.T])
