"""Fields that the scanner measured: a phase difference, or a map in Hz."""

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.distortion.fieldmap import FieldMap, extend, require_image
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.resample import resample

TURN = 2 * np.pi
# Each known storage: its lowest and highest value, and its units a turn.
PHASE_STORAGE = ((-np.pi, np.pi, TURN), (0.0, TURN, TURN), (0, 4096, 4096), (-4096, 4096, 8192))
# Phase is noise where the magnitude is below this share of the head's median.
LEAST_SIGNAL = 0.2
# Among 27 neighbours, random phases have a mean resultant length of about 0.17.
LEAST_COHERENCE = 0.5
SMOOTHING_VOXELS = 0.5
# About 7 ppm at 7 T; a shimmed head lies mostly within 1 ppm.
MOST_FIELD_HZ = 2000.0


def _wraps(values: Array, span: float) -> bool:
    """Whether neighbours often jump across the whole range, which must then be one turn."""
    measured = np.isfinite(values) & (values != 0)  # zeros may be a mask
    jumps = np.abs(np.diff(np.where(measured, values, np.nan), axis=0)) > 0.95 * span
    return bool(jumps.sum() > max(10, 5e-4 * measured.sum()))


def phase_to_radians(data: Array) -> Array:
    """Phase in radians from 0..4095, -4096..4095, or radians (-pi..pi or 0..2 pi).

    The middle of 0..4095 is zero phase, as on Siemens scanners. Integer storage is recognised only
    if the values fill most of its range, as wrapped phase and background noise do. Small
    values are radians unless they wrap short of a turn, as -1..1 does.
    """
    values = np.asarray(data, np.float32)
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    for least, most, turn in PHASE_STORAGE:
        if low < least - 0.01 or high > most + 0.01 or high == low:
            continue
        filled = high - low > 0.9 * turn
        if turn == TURN and (filled or not _wraps(values, high - low)):
            return values
        if filled:
            return (values - (least + most) / 2) * np.float32(TURN / turn)
    raise Unworkable(
        f"The phase image runs from {low:g} to {high:g}, which is not 0 to 4095, -4096 to 4095 "
        "or radians.",
        "Rescale the phase to radians.",
    )


def field_from_phase(phase_difference: Volume, magnitude: Volume, echo_gap_s: float) -> FieldMap:
    """The field from the later echo's phase minus the earlier echo's, in radians.

    Unwrapping leaves whole turns open. The largest piece of tissue gets the median nearest to
    0 Hz, because the scanner tunes its frequency to the head; any other piece gets the turn that
    best continues the largest.
    """
    if not 0 < echo_gap_s < 0.1:
        raise Unworkable(
            f"The gap between the field map's echoes is {echo_gap_s:g} s, which is not plausible.",
            "Give both echo times in seconds, with the later echo second.",
        )
    magnitude, tissue = phase_tissue(phase_difference, magnitude)
    phasor = np.exp(1j * np.where(tissue, phase_difference.data, 0)) * tissue
    share = ndimage.uniform_filter(tissue.astype(float), 3)
    trusted = tissue & (_coherence(phasor) > LEAST_COHERENCE * share)
    if trusted.sum() < tissue.sum() / 2:
        raise Unworkable(
            "The phase difference is noise in most of the head.",
            "Check that the phase and magnitude images belong together.",
        )
    field_hz = _unwrap(np.angle(phasor), trusted) / (TURN * echo_gap_s)
    return FieldMap(magnitude.like(_tidy(field_hz, trusted)), magnitude)


def field_from_hz(field_hz: Volume, magnitude: Volume) -> FieldMap:
    """A map in Hz, kept in the tissue and continued beyond it."""
    magnitude, tissue = phase_tissue(field_hz, magnitude)
    # Tools that mask a field map write exact zeros outside their mask.
    zero = field_hz.data == 0
    masked = ndimage.binary_propagation(ndimage.minimum_filter(zero, 3), mask=zero)
    if not (tissue & ~masked).any():
        raise Unworkable(
            "The field map is zero throughout the head.",
            "Convert the scan again, or leave this field map out.",
        )
    if (usual_hz := np.percentile(np.abs(field_hz.data[tissue & ~masked]), 90)) > MOST_FIELD_HZ:
        raise Unworkable(
            f"A tenth of the head is over {usual_hz:.3g} Hz off resonance, which is not plausible.",
            "Correct Units in the field map's sidecar.",
        )
    return FieldMap(magnitude.like(_tidy(field_hz.data, tissue & ~masked)), magnitude)


def phase_tissue(measured: Volume, magnitude: Volume) -> tuple[Volume, Array]:
    """The magnitude on the map's grid, and the voxels with signal enough to be believed."""
    require_image(magnitude, "field map's magnitude image")
    if measured.data.ndim != 3:
        raise Unworkable(
            f"The field map has shape {measured.data.shape}, but one 3D image is needed.",
            "Give a single volume.",
        )
    if not magnitude.grid.matches(measured.grid):
        magnitude = resample(magnitude, measured.grid)
    signal = np.nan_to_num(magnitude.data)
    head = np.isfinite(measured.data) & (signal > 0)
    if head.any():
        head &= head_mask(magnitude)
    if not head.any():
        raise Unworkable(
            "The field map and its magnitude image have no tissue in common.",
            "Check that the two images belong together.",
        )
    tissue = head & (signal > LEAST_SIGNAL * np.median(signal[head]))
    return measured.like(magnitude.data.astype(np.float32)), tissue


def _coherence(phasor: Array) -> Array:
    """How alike the phase steps around each voxel are; a steep but smooth field scores 1."""
    lengths = []
    for axis in np.flatnonzero(np.array(phasor.shape) > 1):
        steps = np.moveaxis(phasor, axis, 0)
        steps = steps[1:] * steps[:-1].conj()
        padded = np.pad(steps, [(1, 1), (0, 0), (0, 0)], mode="edge")
        either = np.where(padded[1:] != 0, padded[1:], padded[:-1])
        lengths.append(np.abs(ndimage.uniform_filter(np.moveaxis(either, 0, axis), 3)))
    return np.mean(lengths, axis=0)


def _unwrap(phase: Array, trusted: Array) -> Array:
    wrapped = np.ma.masked_array(phase, ~trusted).squeeze()
    unwrapped = np.ma.filled(unwrap_phase(wrapped, rng=0), 0).reshape(phase.shape)
    pieces, count = ndimage.label(trusted)
    largest = pieces == 1 + np.argmax(np.bincount(pieces.ravel())[1:])
    unwrapped -= TURN * np.round(np.median(unwrapped[largest]) / TURN)
    gap = unwrapped - extend(unwrapped, largest)
    turns = np.round(np.array(ndimage.median(gap, pieces, np.arange(1, count + 1))) / TURN)
    return unwrapped - TURN * np.append(0, turns)[pieces]


def _tidy(field_hz: Array, trusted: Array) -> Array:
    """Drop specks, take the local median at the noisy edge and at spikes, extend and smooth."""
    pieces, _ = ndimage.label(trusted)
    sizes = np.bincount(pieces[trusted])
    trusted = np.isin(pieces, np.flatnonzero(sizes >= min(27, sizes.max())))
    filled = extend(field_hz, trusted)
    median = ndimage.median_filter(filled, 3, mode="nearest")
    departure = np.abs(filled - median)
    spike = departure > 3 * np.percentile(departure[trusted], 95)
    edge = ~ndimage.binary_erosion(trusted, border_value=1)
    filled = extend(np.where(spike | edge, median, filled), trusted)
    return ndimage.gaussian_filter(filled, SMOOTHING_VOXELS, mode="nearest")
