"""Power, wavelength and orientation of the pattern on which independent runs agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.signal import find_peaks

from bids_stereo.analysis.odc.gabor import SHARPNESS, SPREAD
from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p
from bids_stereo.core.space import Array

ALPHA = 0.05
BAND_MM = (2.0, 4.0)
LEAST_Z = 5.0  # where there are too few relabellings for an exact test
_TRACKED = 1.5  # without one run, a peak is sought within this ratio of where it was
# A peak must rise over its surroundings by a share of its height: by more if it is not the
# spectrum's highest point, and it must then also reach a share of that.
_LEAST_RISE, _LEAST_LESSER_RISE, _LEAST_HEIGHT = 0.1, 0.25, 0.1


class Lack(Enum):
    """Why there is no wavelength."""

    POWER = "the runs do not detectably agree on a pattern"
    PEAK = "the runs agree on a pattern, but its power has no peak within the measurable range"


@dataclass(frozen=True, eq=False)
class Spectrum:
    wavelengths_mm: Array
    products: Array  # (3, wavelengths, runs, runs): gabor.cross_power, for each mm² of cortex
    area_mm2: float
    shortest_mm: float  # what the points' spacing can hold
    longest_mm: float  # and what the area can

    @property
    def usable(self) -> Array:
        return (self.wavelengths_mm >= self.shortest_mm) & (self.wavelengths_mm <= self.longest_mm)

    def agreement(self, runs: Array | None = None) -> Array:
        """The mean product (3, usable wavelengths) of two different runs."""
        products = self.products[:, self.usable]
        if runs is not None:
            products = products[..., runs[:, None], runs]
        return products[..., ~np.eye(products.shape[-1], dtype=bool)].mean(axis=-1)


def pooled(spectra: Sequence[Spectrum], *, stacked: bool) -> Spectrum:
    """The mean, by area, of pieces that lie side by side, or are ``stacked`` as depths are."""
    areas = np.array([own.area_mm2 for own in spectra])
    return Spectrum(
        spectra[0].wavelengths_mm,
        np.average([own.products for own in spectra], axis=0, weights=areas),
        float(areas.max() if stacked else areas.sum()),
        max(own.shortest_mm for own in spectra),
        max(own.longest_mm for own in spectra),
    )


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float | None = None
    high: float | None = None
    null: float | None = None
    p: float | None = None


@dataclass(frozen=True, eq=False)
class Geometry:
    wavelengths_mm: Array  # the usable ones
    power: Array  # at each of them
    noise: Array  # what noise exceeds at any of them in 5% of data sets, or the stand-in for it
    band_power: Estimate | None  # None if no usable wavelength lies in the band
    p: float  # of power at any wavelength
    wavelength_mm: Estimate | Lack
    orientation_deg: Estimate | None = None  # of the stripes, anticlockwise from x
    strength: Estimate | None = None  # 0 with no main orientation, 1 for parallel stripes


def can_test(signs: Array) -> bool:
    return 1 / (1 + len(signs)) < ALPHA


def _top(logs: Array, values: Array, low: float, high: float) -> float:
    """Where the values are highest between two log wavelengths, refined by a parabola."""
    within = np.flatnonzero((logs >= low - 1e-9) & (logs <= high + 1e-9))
    k = within[values[within].argmax()]
    if 0 < k < len(logs) - 1 and values[k] > max(values[k - 1], values[k + 1]):
        before, top, after = values[k - 1 : k + 2]
        return logs[k] + (logs[1] - logs[0]) * (before - after) / (2 * (before - 2 * top + after))
    return logs[k]


def _peak(power: Array, real: Array) -> int | None:
    """The most prominent peak with power. The blind spot can be higher, but is broad."""
    peaks, shape = find_peaks(power, prominence=0)
    highest, heights, rises = power[real].max(), power[peaks], shape["prominences"]
    least = heights * np.where(heights >= highest, _LEAST_RISE, _LEAST_LESSER_RISE)
    kept = real[peaks] & (heights >= _LEAST_HEIGHT * highest) & (rises >= least)
    return int(peaks[kept][rises[kept].argmax()]) if kept.any() else None


def _describe(spectrum: Spectrum, peak: int) -> tuple[Estimate, Estimate, Estimate]:
    """Wavelength, orientation and its strength at a peak, with intervals over runs."""
    logs, count = np.log(spectrum.wavelengths_mm[spectrum.usable]), spectrum.products.shape[-1]

    def log_mm(runs: Array) -> float:
        near = logs[peak] + np.log(_TRACKED) * np.array([-1, 1])
        return _top(logs, spectrum.agreement(runs)[0], *near)

    def vector(runs: Array) -> complex:
        plain, cosine, sine = spectrum.agreement(runs)[:, peak]
        both = complex(cosine, sine) / SHARPNESS
        return both / max(plain, abs(both), 1e-30)

    every = np.arange(count)
    mm, main = float(np.exp(log_mm(every))), vector(every)
    degrees = float(np.angle(main, deg=True) / 2 % 180)
    if count < 3:
        return Estimate(mm), Estimate(degrees), Estimate(abs(main))
    turned = interval_over_runs(
        lambda runs: float(np.angle(vector(runs) * main.conjugate(), deg=True)) / 2, count
    )
    strength = interval_over_runs(lambda runs: abs(vector(runs)), count)
    return (
        Estimate(mm, *np.exp(interval_over_runs(log_mm, count)).tolist()),
        Estimate(degrees, *(degrees + np.clip(turned, -90, 90)).tolist()),
        Estimate(abs(main), *np.clip(strength, 0, 1).tolist()),
    )


def _band_power(spectrum: Spectrum, null: Array) -> Estimate | None:
    mm, count = spectrum.wavelengths_mm[spectrum.usable], spectrum.products.shape[-1]
    band = (mm >= BAND_MM[0]) & (mm <= BAND_MM[1])
    if not band.any():
        return None

    def power(runs: Array) -> float:
        return float(spectrum.agreement(runs)[0, band].mean())

    value = power(np.arange(count))
    low, high = interval_over_runs(power, count) if count > 2 else (None, None)
    # Over all relabellings, the true one among them, the mean is exactly 0.
    return Estimate(value, low, high, 0.0, permutation_p(value, null[:, band].mean(axis=1)))


def _approximate_sd(spectrum: Spectrum) -> Array:
    """The SD of agreement in noise that is alike all over the patch, and has random phases."""
    own = np.einsum("wrr->w", spectrum.products[0, spectrum.usable])
    count, mm = spectrum.products.shape[-1], spectrum.wavelengths_mm[spectrum.usable]
    # The filters of one wavelength pass a ring of frequencies, which holds this many waves.
    waves = spectrum.area_mm2 * (2 * np.pi) ** 1.5 * SPREAD / mm**2
    return own / count / np.sqrt(waves * count * (count - 1) / 2)


def judge(spectrum: Spectrum, signs: Array) -> Geometry:
    """Test a spectrum of two or more runs against ``folds.eye_swaps``, and describe any peak.

    Swapping the eyes in a run changes only the signs of its products with the others. The test of
    any power takes each relabelling's largest standardised power over the wavelengths.
    """
    mm, power = spectrum.wavelengths_mm[spectrum.usable], spectrum.agreement()[0]
    first, second = np.triu_indices(signs.shape[1], 1)
    pairs = spectrum.products[0, spectrum.usable][:, first, second] / len(first)
    null = (signs[:, first] * signs[:, second]) @ pairs.T
    sd = np.maximum(np.linalg.norm(pairs, axis=1), 1e-30)
    largest = (null / sd).max(axis=1)
    if can_test(signs):
        hits = int(np.ceil(round(ALPHA * (1 + len(signs)), 9))) - 2  # the most with p < ALPHA
        noise = sd * np.sort(largest)[-1 - hits]
    else:
        noise = np.maximum(null.max(axis=0), LEAST_Z * _approximate_sd(spectrum))
    real = power > np.maximum(noise, 0) * (1 + 1e-9)
    tested = (mm, power, noise, _band_power(spectrum, null))
    p = permutation_p(float((power / sd).max()), largest)
    if not real.any():
        return Geometry(*tested, p, Lack.POWER)
    if (peak := _peak(power, real)) is None:
        return Geometry(*tested, p, Lack.PEAK)
    return Geometry(*tested, p, *_describe(spectrum, peak))
