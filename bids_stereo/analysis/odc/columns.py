"""Runs' eye maps on one flat patch, through the Gabor bank (de Hollander et al. 2021, 5.5.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, stats

from bids_stereo.analysis.odc import gabor
from bids_stereo.analysis.odc.gabor import Bank
from bids_stereo.analysis.odc.raster import Raster, make_raster, spacing_mm
from bids_stereo.analysis.odc.spectrum import Spectrum
from bids_stereo.core.cortex import Patch
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Columns
from bids_stereo.core.space import Array

PIXEL_MM = 0.35
LOCAL_P = 0.001
_LEAST_CYCLES = 2  # across a square of the patch's area
_LEAST_WAVELENGTHS = 3
_TAPER_MM = 1.0
_LEAST_GAIN_R = 0.1
_MOST_PIXELS = 3_000_000
_SMALL_PIXELS = 20_000


@dataclass(frozen=True, eq=False)
class Sheet:
    """A patch, ready for the bank."""

    patch: Patch
    raster: Raster
    bank: Bank
    shortest_mm: float  # the shortest wavelength that its points can hold

    @property
    def step(self) -> int:
        """Local measures are taken at every step-th pixel."""
        return 2 if np.prod(self.raster.shape) < _SMALL_PIXELS else 4


@dataclass(frozen=True, eq=False)
class Layer:
    """What one depth gives."""

    spectrum: Spectrum
    pattern: Array  # (runs, y, x) in z, without eye bias, and fading to 0 at edges and holes
    z: Array  # (runs, y, x) as measured; NaN outside


def make_bank(settings: Columns) -> Bank:
    wavelengths_mm = np.geomspace(settings.shortest_mm, settings.longest_mm, settings.wavelengths)
    return Bank(wavelengths_mm, settings.orientations)


def make_sheet(patch: Patch, reached: Array, bank: Bank) -> Sheet:
    """The part of a patch whose points (points,) the slab has ``reached``."""
    patch = replace(patch, faces=patch.faces[reached[patch.faces].all(axis=1)])
    if not len(patch.faces) or not (spacing := spacing_mm(patch)) > 0:
        raise Unworkable(
            "The slab covers no whole triangle of the patch.", "Choose a region within the slab."
        )
    # Points hold a disc of frequencies whose area is their density.
    shortest_mm = float(np.sqrt(np.pi) * spacing)
    if np.count_nonzero(bank.wavelengths_mm >= shortest_mm) < _LEAST_WAVELENGTHS:
        raise Unworkable(
            f"Vertices {spacing:.2g} mm apart are too sparse for the bank's wavelengths.",
            "Give denser surfaces.",
        )
    pixel_mm = max(PIXEL_MM * min(float(bank.wavelengths_mm[0]), 1), spacing / 3)
    if np.prod(np.ptp(patch.xy_mm[patch.faces], axis=(0, 1)) / pixel_mm) > _MOST_PIXELS:
        raise Unworkable("The patch is spread too widely to filter.", "Give a smaller region.")
    return Sheet(patch, make_raster(patch, pixel_mm), bank, shortest_mm)


def _without_level(images: Array, unit: Array, sigma_px: float) -> Array:
    """Images in z less their local level. ``unit`` is the z of an effect of 1; 0 outside."""
    shape = [fft.next_fast_len(n + min(int(3 * sigma_px), 3 * n), True) for n in unit.shape]
    spectra = fft.rfft2(np.concatenate([images, unit[None]]) * unit, shape)
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    spectra *= np.exp(-2 * (np.pi * sigma_px) ** 2 * squared).astype(np.float32)
    sums = fft.irfft2(spectra, shape)[:, : unit.shape[0], : unit.shape[1]]
    return images - unit * sums[:-1] / np.maximum(sums[-1], 1e-5 * sums[-1].max())


def _without_bias(difference: Array, common: Array, unit: Array, sigma_px: float) -> Array:
    """Each run's difference between the eyes, less what one eye's being stronger explains.

    That adds a level, and a copy of the response to both eyes, with its veins. The copy's size is
    fitted through the other runs, whose noise is independent, and is at most what the run's mean
    difference allows. Swapping a run's eyes changes only the sign of its result.
    """
    levels = [np.tensordot(images, unit, 2) for images in (difference, common)]
    difference, common = (_without_level(own, unit, sigma_px) for own in (difference, common))
    total = common.sum(axis=0)
    for own, both, bias, response in zip(difference, common, *levels, strict=True):
        others = total - both
        shared = np.vdot(both, others)
        if response > 0 and shared > _LEAST_GAIN_R * np.linalg.norm(both) * np.linalg.norm(others):
            low, high = sorted((0, bias / response))
            own -= both * np.clip(np.vdot(own, others) / shared, low, high)
    return difference


def measure_layer(sheet: Sheet, effects: Array, error: Array) -> Layer:
    """``effects`` (runs, 2, points) are each eye's; ``error`` (points,) is their difference's SE.

    The error must not depend on which eye is which. A point counts if all runs measured it.
    """
    raster, runs, mm = sheet.raster, len(effects), sheet.bank.wavelengths_mm
    known = np.isfinite(effects).all(axis=(0, 1)) & (error > 0) & np.isfinite(error)
    values = [effects[:, 0] - effects[:, 1], effects.mean(axis=1), np.ones((1, len(error)))]
    images = raster.images(np.concatenate(values) / np.where(known, error, np.nan))
    inside = np.isfinite(images[-1])
    area_mm2 = float(inside.sum()) * raster.pixel_mm**2
    longest_mm = float(np.sqrt(area_mm2)) / _LEAST_CYCLES
    if np.count_nonzero((mm >= sheet.shortest_mm) & (mm <= longest_mm)) < _LEAST_WAVELENGTHS:
        raise Unworkable(
            f"The part that all runs measured is too small: {_LEAST_CYCLES} cycles of the "
            "shortest wavelengths do not fit across it.",
            "Choose a larger region within the slab.",
        )
    filled = np.nan_to_num(images)
    sigma_px = float(mm[-1]) / 2 / raster.pixel_mm
    pattern = _without_bias(filled[:runs], filled[runs:-1], filled[-1], sigma_px)
    from_edge_mm = ndimage.distance_transform_edt(np.pad(inside, 1), raster.pixel_mm)[1:-1, 1:-1]
    taper = np.sin(np.pi / 2 * np.minimum(from_edge_mm / _TAPER_MM, 1)) ** 2
    pattern *= taper
    products = gabor.cross_power(pattern, raster.pixel_mm, sheet.bank)
    products /= np.sum(taper**2) * raster.pixel_mm**2
    spectrum = Spectrum(mm, products, area_mm2, sheet.shortest_mm, longest_mm)
    return Layer(spectrum, pattern, images[:runs].copy())


def _energy(responses: Array) -> Array:
    return responses.real**2 + responses.imag**2


def paper_maps(z: Array, rng: np.random.Generator) -> Array:
    """The runs' mean map and a map of noise, (2, y, x), on no particular scale.

    For noise the eyes are swapped in half of the runs, weighted so that all they share cancels.
    """
    swapped = rng.permutation(np.arange(len(z)) % 2)
    return np.tensordot(np.array([np.ones(len(z)), swapped - swapped.mean()], np.float32), z, 1)


def paper_counts(sheet: Sheet, maps: Array) -> Array:
    """The paper's histograms (n, wavelengths): the mm² of each map where each is the strongest."""
    step, pixel_mm = sheet.step, sheet.raster.pixel_mm
    filtered = gabor.responses(np.nan_to_num(maps), pixel_mm, sheet.bank, step)
    strongest = np.argmax([_energy(own).sum(axis=0) for own in filtered], axis=0)
    counts = [
        np.bincount(own[inside], minlength=len(sheet.bank.wavelengths_mm))
        for own, inside in zip(strongest, np.isfinite(maps[:, ::step, ::step]), strict=True)
    ]
    return np.array(counts) * (step * pixel_mm) ** 2


@dataclass(frozen=True, eq=False)
class LocalMaps:
    """Images (y, x), NaN where the runs do not agree or the peak is at the bank's end."""

    measured: Array
    wavelength_mm: Array
    orientation_deg: Array  # of the stripes, anticlockwise from x
    pixel_mm: float


def local_maps(sheet: Sheet, pattern: Array, wavelengths_mm: Sequence[float] | Array) -> LocalMaps:
    """At each place, the wavelength and orientation on which runs (runs, y, x) agree most."""
    bank, runs = replace(sheet.bank, wavelengths_mm=np.asarray(wavelengths_mm)), len(pattern)
    # Filters of neighbouring orientations overlap; this many of their numbers are independent.
    dof = min(np.sqrt(2 * np.pi) / gabor.SPREAD, 2 * bank.orientations)
    least_f = stats.f.isf(LOCAL_P, dof, dof * (runs - 1))
    power, real, angles = [], [], []
    for own in gabor.responses(pattern, sheet.raster.pixel_mm, bank, sheet.step):
        shared, total = _energy(own.sum(axis=1)) / runs, _energy(own).sum(axis=1)
        scatter = (total - shared) / (runs - 1)
        power.append((shared - scatter).sum(axis=0))
        real.append(shared.sum(axis=0) > least_f * scatter.sum(axis=0))
        vector = np.tensordot(-np.exp(2j * bank.directions), shared - scatter, 1)
        angles.append(np.angle(vector, deg=True).astype(np.float32) / 2 % 180)
    best = np.argmax(power, axis=0)
    found, angle = (np.take_along_axis(np.array(own), best[None], 0)[0] for own in (real, angles))
    measured = np.asarray(pattern[:, :: sheet.step, :: sheet.step].any(axis=0))
    found &= measured & (best > 0) & (best < len(power) - 1)
    return LocalMaps(
        measured,
        np.where(found, bank.wavelengths_mm[best], np.nan),
        np.where(found, angle, np.nan),
        sheet.step * sheet.raster.pixel_mm,
    )
