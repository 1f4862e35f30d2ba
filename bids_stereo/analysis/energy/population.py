"""Binocular energy units (Ohzawa et al., 1990), and their mean response to a sweeping bar.

A unit adds each eye's image through a vertical Gabor, half-squares the sum, and adds four such
phases. That is the squared modulus of one complex filter, so the mean over units and frames is a
quadratic form in the images, and needs only their second moments. Filters are separable and the
bar is vertical, so each image is first reduced to a row by the filters' vertical profile.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import circulant
from scipy.special import ndtri

from bids_stereo.analysis.energy.stimuli import (
    DISPARITY_DEG,
    LAYERS,
    REVERSING,
    Patch,
    bars_in_eyes,
)
from bids_stereo.core.space import Array

SCATTER_DEG = 0.1
TUNING_SD_DEG = 0.25
ELONGATION = 1.5
CARRIER_FACTORS = (0.5, 3.5)
MANIPULATIONS = ("size", "size+frequency", "size+frequency+disparity")
HEIGHTS_DEG = SCATTER_DEG * ndtri((np.arange(5) + 0.5) / 5)  # every unit is placed at each


@dataclass(frozen=True, eq=False)
class Population:
    """Units with one filter size. Arrays are (units,)."""

    size_deg: float  # horizontal SD of the Gabor's envelope
    x_deg: Array
    frequency_cpd: Array
    mistuning_deg: Array  # preferred disparity less that of the stimulus


def draw_population(
    size_deg: float, manipulation: str, units: int, carrier: str, rng: np.random.Generator
) -> Population:
    """Each property takes evenly spaced quantiles of its distribution, in a random order."""
    place, band, tuning = ((rng.permutation(units) + 0.5) / units for _ in range(3))
    varied = manipulation.split("+")
    low, high = CARRIER_FACTORS
    factor = low + (high - low) * band * ("frequency" in varied)
    return Population(
        size_deg,
        SCATTER_DEG * ndtri(place),
        (1 / factor if carrier == "period" else factor) / size_deg,
        TUNING_SD_DEG * ndtri(tuning) * ("disparity" in varied),
    )


def closed_form_deg(size_deg: Array) -> Array:
    """The size that a thin bar of dots gives: the squared envelope, blurred by the scatter."""
    return np.sqrt(size_deg**2 / 2 + SCATTER_DEG**2)


def vertical_spectra(
    patch: Patch, size_deg: float, frames: Iterable[dict[str, Array]]
) -> dict[str, Array]:
    """Each layer through the vertical profiles, as spectra along x: (frames, heights, waves)."""
    distance = (patch.y_deg - HEIGHTS_DEG[:, None]) / (ELONGATION * size_deg)
    profiles = np.exp(-(distance**2) / 2).astype(np.float32)
    rows: dict[str, list[Array]] = {}
    for layers in frames:
        for name, image in layers.items():
            rows.setdefault(name, []).append(profiles @ image)
    return {name: np.fft.rfft(np.array(own, float)) for name, own in rows.items()}


def second_moments(patch: Patch, stimulus: str, spectra: dict[str, Array]) -> Array:
    """Mean products of the stimulus's four layers, (4, 4, x, x).

    The mean is over frames, heights and every sideways shift of each frame, and over both
    polarities of a bar that reverses.
    """
    layers = [spectra[name] for name in LAYERS[stimulus]]
    cross = np.array([[(a * b.conj()).mean(axis=(0, 1)) for b in layers] for a in layers])
    if stimulus in REVERSING:
        cross[:2, 2:] = cross[2:, :2] = 0
    lags = np.fft.irfft(cross, patch.columns) / patch.columns
    return np.array([[circulant(lag) for lag in row] for row in lags])


def _filters(patch: Patch, population: Population, offset_deg: Array) -> Array:
    """One eye's horizontal profiles, (2 units, x): all in cosine phase, then all in sine phase."""
    distance = patch.x_deg - (population.x_deg + offset_deg)[:, None]
    envelope = np.exp(-((distance / population.size_deg) ** 2) / 2)
    phase = 2 * np.pi * population.frequency_cpd[:, None] * distance
    return np.concatenate([envelope * np.cos(phase), envelope * np.sin(phase)])


def mean_response(
    patch: Patch, population: Population, stimulus: str, moments: Array, bars: Array
) -> Array:
    """The mean energy (steps,) for bars (steps, x), in arbitrary units."""
    half_deg = (DISPARITY_DEG[stimulus] + population.mistuning_deg) / 2
    eyes = [_filters(patch, population, side * half_deg) for side in (-1, 1)]
    products = [[a.T @ b for b in eyes] for a in eyes]
    inside = np.array(bars_in_eyes(patch, stimulus, bars), float)
    shown = np.concatenate([1 - inside, inside])
    energy = np.zeros(len(bars))
    for i, j in np.ndindex(4, 4):
        energy += np.sum(shown[i] @ (products[i % 2][j % 2] * moments[i, j]) * shown[j], axis=1)
    return energy / len(population.x_deg)
