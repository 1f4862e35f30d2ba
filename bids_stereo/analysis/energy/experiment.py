"""The simulated experiment: every population sees every bar, and its response is fitted."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.energy import population as model
from bids_stereo.analysis.energy.options import EnergyOptions
from bids_stereo.analysis.energy.stimuli import STIMULI, Patch, draw_layers, fixed_layers, sweep
from bids_stereo.analysis.prf.fit import fit_prf
from bids_stereo.analysis.prf.types import PrfRun
from bids_stereo.core.apertures import Apertures
from bids_stereo.core.recipe import Prf
from bids_stereo.core.space import Array

LEAST_R2 = 0.9  # the responses are almost free of noise, so a worse fit is not of a Gaussian
_APERTURE_PIXELS = 96


@dataclass(frozen=True, eq=False)
class Outcome:
    """The leading axes are (sizes, manipulations, stimuli), in the order of their constants."""

    size_deg: Array  # (sizes,)
    bar_deg: Array  # (sizes, steps) the bar's centre
    response: Array  # (..., steps) change from the sweep's ends, as a share of its largest
    sigma_deg: Array  # NaN where the response is not a Gaussian rise
    r2: Array

    @property
    def ratio(self) -> Array:
        """Disparity size over checkerboard size, (sizes, manipulations)."""
        sizes = self.sigma_deg
        return sizes[..., STIMULI.index("disparity")] / sizes[..., STIMULI.index("checkerboard")]

    @property
    def closed_form_error(self) -> Array:
        """The sizes' relative distance from the closed form."""
        return self.sigma_deg / model.closed_form_deg(self.size_deg)[:, None, None] - 1


def _responses(
    patch: Patch, size_deg: float, bars: Array, options: EnergyOptions, rng: np.random.Generator
) -> Array:
    """(manipulations, stimuli, steps)"""
    populations = [
        model.draw_population(size_deg, name, options.units, options.carrier, rng)
        for name in model.MANIPULATIONS
    ]
    frames = (draw_layers(patch, rng) for _ in range(options.frames))
    spectra = model.vertical_spectra(patch, size_deg, frames)
    spectra |= model.vertical_spectra(patch, size_deg, [fixed_layers(patch)])
    energy = np.empty((len(populations), len(STIMULI), len(bars)))
    for j, stimulus in enumerate(STIMULI):
        moments = model.second_moments(patch, stimulus, spectra)
        for i, population in enumerate(populations):
            energy[i, j] = model.mean_response(patch, population, stimulus, moments, bars)
    change = energy - energy[..., [0, -1]].mean(axis=-1, keepdims=True)
    return change / np.abs(change).max(axis=-1, keepdims=True)


def _apertures(patch: Patch, bars: Array) -> Apertures:
    """The bars on a square grid of their own, by the share of each pixel that they cover."""
    pieces = np.repeat(bars, _APERTURE_PIXELS, axis=1)
    cover = pieces.reshape(len(bars), _APERTURE_PIXELS, -1).mean(axis=2, dtype=np.float32)
    width_deg = patch.columns * patch.pixel_deg
    frames = np.repeat(cover.T[:, None], _APERTURE_PIXELS, axis=1)
    return Apertures(frames, (width_deg, width_deg), frame_s=1.0)


def _fit(patch: Patch, bars: Array, response: Array) -> tuple[Array, Array]:
    """The size and R² of responses (..., steps), with no haemodynamics."""
    steps = len(bars)
    series = response.reshape(-1, steps).T.astype(np.float32)
    run = PrfRun(series, np.arange(steps) + 0.5, _apertures(patch, bars), np.ones((steps, 1)))
    fit = fit_prf([run], None, Prf())
    sigma_deg = np.where((fit.r2 >= LEAST_R2) & (fit.amplitude > 0), fit.sigma_deg, np.nan)
    return sigma_deg.reshape(response.shape[:-1]), fit.r2.reshape(response.shape[:-1])


def run_experiment(options: EnergyOptions) -> Outcome:
    sizes_deg = np.linspace(*options.size_range_deg, options.sizes)
    generators = np.random.default_rng(options.seed).spawn(options.sizes)
    results = []
    for size_deg, rng in zip(sizes_deg, generators, strict=True):
        patch = Patch.around(size_deg)
        bars = sweep(patch, size_deg, options.bar_width * size_deg, options.steps)
        response = _responses(patch, size_deg, bars, options, rng)
        bar_deg = bars @ patch.x_deg / bars.sum(axis=1)
        results.append((bar_deg, response, *_fit(patch, bars, response)))
    return Outcome(sizes_deg, *map(np.array, zip(*results, strict=True)))
