"""A bank of Gabor filters of equal gain, applied to images (y, x) in the Fourier domain.

A filter's gain is a round Gaussian about its frequency, so it is a product of two vectors.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from bids_stereo.core.space import Array

# The SD of a filter's gain over its frequency, for a bandwidth of one octave.
SPREAD = 1 / (3 * np.sqrt(2 * np.log(2)))
_REACH_SD = 3.5
# A wave's squared gain, averaged over all directions of a filter of its own wavelength.
_MEAN_GAIN = special.i0e(2 / SPREAD**2)
# The length of the orientation vector of perfect stripes.
SHARPNESS = float(special.ive(2, 2 / SPREAD**2) / _MEAN_GAIN)


@dataclass(frozen=True, eq=False)
class Bank:
    wavelengths_mm: Array  # rising in equal ratios
    orientations: int

    @property
    def directions(self) -> Array:
        """Of the waves, in radians anticlockwise from x. Their stripes lie at right angles."""
        return np.pi * np.arange(self.orientations) / self.orientations

    def padded(self, shape: tuple[int, ...], pixel_mm: float, step: int = 1) -> tuple[int, int]:
        """A size, in multiples of ``step``, at which the filters do not reach round the edges."""
        reach = _REACH_SD * self.wavelengths_mm[-1] / (2 * np.pi * SPREAD * pixel_mm)
        height, width = (
            step * fft.next_fast_len(int(np.ceil((n + min(reach, 2 * max(shape))) / step)))
            for n in shape
        )
        return height, width


def _gain(frequencies: Array, centre: Array | float, wavelength_mm: float) -> Array:
    exponent = -0.5 * ((frequencies - centre) * wavelength_mm / SPREAD) ** 2
    # Gains too small for float32 would slow every product that they enter.
    return np.where(exponent > -12, np.exp(exponent), 0).astype(np.float32)


def cross_power(images: Array, pixel_mm: float, bank: Bank) -> Array:
    """Products (3, wavelengths, n, n) of n images' responses, summed over the plane, in mm².

    By Parseval's theorem this needs no convolution. Orientations are summed, and scaled so that a
    wave gives its variance at its own wavelength. The three parts are: plain, and weighted by the
    cosine and by the sine of twice the stripes' orientation.
    """
    shape = bank.padded(images.shape[1:], pixel_mm)
    spectra = fft.rfft2(images.astype(np.float32), shape)
    up, across = fft.fftfreq(shape[0], pixel_mm), fft.rfftfreq(shape[1], pixel_mm)
    twice = np.where((across > 0) & (2 * np.arange(len(across)) < shape[1]), 2, 1)
    turns = np.concatenate([bank.directions, bank.directions + np.pi])[:, None]
    tuning = np.stack([np.ones_like(turns), -np.cos(2 * turns), -np.sin(2 * turns)])
    products = np.empty((3, len(bank.wavelengths_mm), len(images), len(images)))
    for k, mm in enumerate(bank.wavelengths_mm):
        reach = (1 + _REACH_SD * SPREAD / np.sqrt(2)) / mm
        rows, columns = np.flatnonzero(np.abs(up) <= reach), np.count_nonzero(across <= reach)
        along_y = _gain(up[rows], np.sin(turns) / mm, mm) ** 2
        along_x = _gain(across[:columns], np.cos(turns) / mm, mm) ** 2 * twice[:columns]
        near = np.ascontiguousarray(spectra[:, rows, :columns]).reshape(len(images), -1)
        parts = near.view(np.float32)
        for part, gains in enumerate(((tuning * along_y).mT @ along_x).astype(np.float32)):
            products[part, k] = (parts * np.repeat(gains.ravel(), 2)) @ parts.T
    return products * pixel_mm**2 / (np.prod(shape) * len(turns) * _MEAN_GAIN)


def responses(images: Array, pixel_mm: float, bank: Bank, step: int) -> Iterator[Array]:
    """For each wavelength, complex responses (orientations, n, y, x) at every ``step``-th pixel.

    Each filter's part of the spectrum is folded to that coarser grid, which is exact but for a
    phase that all images share.
    """
    shape = np.array(bank.padded(images.shape[1:], pixel_mm, step))
    height, width = small = shape // step
    spectra = fft.fft2(images.astype(np.float32), tuple(shape)) / np.float32(step**2)
    kept = [-(-n // step) for n in images.shape[1:]]
    extent_mm = shape * pixel_mm
    for mm in bank.wavelengths_mm:
        folds = min(int(np.ceil(2 * _REACH_SD * SPREAD * step * pixel_mm / mm)), step)
        folded = np.empty((bank.orientations, len(images), height, width), np.complex64)
        for k, turn in enumerate(bank.directions):
            centre = np.array([np.sin(turn), np.cos(turn)]) / mm
            first = np.rint(centre * extent_mm).astype(int) - folds * small // 2
            rows, columns = (first[axis] + np.arange(folds * small[axis]) for axis in (0, 1))
            near = spectra.take(rows, 1, mode="wrap").take(columns, 2, mode="wrap")
            near *= np.outer(
                _gain(rows / extent_mm[0], centre[0], mm),
                _gain(columns / extent_mm[1], centre[1], mm),
            )
            folded[k] = near.reshape(-1, folds, height, folds, width).sum(axis=(1, 3))
        yield fft.ifft2(folded, overwrite_x=True)[..., : kept[0], : kept[1]]
