"""Bar sweeps and the responses to them, by brute force and with no code of the fit."""

import numpy as np
import pandas as pd
from scipy import signal, stats

from bids_stereo.analysis.prf.types import PrfRun
from bids_stereo.core.apertures import Apertures

TICK_S = 0.05


def bars(angles_deg=(0, 90, 225, 315), shape=(48, 36), frame_s=1.5, steps=20, onset_s=0.0):
    """A bar 2 degrees wide on a screen of 16 by 12, with a blank after each sweep."""
    x, y = pixels(shape, (16, 12))
    frames = []
    for angle in np.radians(angles_deg):
        along = x * np.cos(angle) + y * np.sin(angle)
        frames += [abs(along - at) < 1 for at in np.linspace(along.min(), along.max(), steps)]
        frames += [np.zeros(shape)] * (steps // 4)
    return Apertures(np.stack(frames, axis=-1).astype(np.float32), (16, 12), frame_s, onset_s)


def pixels(shape, extent_deg):
    edges = [np.linspace(-e / 2, e / 2, n + 1) for n, e in zip(shape, extent_deg, strict=True)]
    return np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")


def some_fields(count, seed=0):
    """(count, 3): x, y and sigma."""
    return np.random.default_rng(seed).uniform([-6, -4, 0.5], [6, 4, 2.5], (count, 3))


def drives(apertures, fields):
    """(frames, fields): the share of each Gaussian that is stimulated."""
    x, y = (axis.reshape(-1, 1) for axis in pixels(apertures.frames.shape[:2], (16, 12)))
    x0, y0, sigma = fields.T
    density = np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    return apertures.frames.reshape(len(x), -1).T @ density * 16 * 12 / len(x)


def convolved(neural, times_s, delay_s=6.0):
    """Ticks of activity (ticks, units) through a double gamma, at the given times."""
    lags_s = (np.arange(1000) + 0.5) * TICK_S
    kernel = stats.gamma.pdf(lags_s, delay_s) - stats.gamma.pdf(lags_s, 16) / 6
    bold = signal.fftconvolve(neural, kernel[:, None] / kernel.sum(), axes=0)
    return np.vstack([0 * bold[:1], bold])[np.round(times_s / TICK_S).astype(int)]


def run_of(apertures, drive, tr_s=1.5, delay_s=6.0):
    """A run with an amplitude of 3 on a drifting baseline."""
    length_s = apertures.onset_s + len(drive) * apertures.frame_s
    times_s = np.arange(tr_s / 2, length_s, tr_s)
    neural = np.repeat(drive, round(apertures.frame_s / TICK_S), axis=0)
    neural = np.pad(neural, ((round(apertures.onset_s / TICK_S), 0), (0, 0)))
    nuisance = np.cos(np.pi * np.outer(times_s / length_s, np.arange(3)))
    series = 3 * convolved(neural, times_s, delay_s) + (nuisance @ [100, 2, -1])[:, None]
    return PrfRun(series.astype(np.float32), times_s, apertures, nuisance)


def noisy(run, seed, noise=1.0, gain=1.0):
    """White noise whose deviation is ``noise`` times the signal's: 1 gives an R² near 0.5."""
    drift = run.nuisance @ np.linalg.lstsq(run.nuisance, run.series, rcond=None)[0]
    clean = run.series - drift
    draws = np.random.default_rng(seed).standard_normal(clean.shape) * clean.std(axis=0) * noise
    series = (drift + gain * clean + draws).astype(np.float32)
    return PrfRun(series, run.times_s, run.apertures, run.nuisance)


def errors(fit, fields):
    """The distances in degrees, and the relative errors of size."""
    distance = np.hypot(fit.x_deg - fields[:, 0], fit.y_deg - fields[:, 1])
    return distance, fit.sigma_deg / fields[:, 2] - 1


def szinte(folder):
    """The good series of Szinte et al. (2024), and braincoder's fit to them."""
    table = pd.read_csv(folder / "gauss_parameters.tsv", sep="\t")
    good = (table.r2 > 0.5).to_numpy()
    series = pd.read_csv(folder / "mask-v1_bold.tsv.gz", sep="\t", index_col=0).to_numpy("f4")
    frames = np.load(folder / "dm_gazecenter.npz")["arr_0"].transpose(1, 2, 0)[:, ::-1] / 9
    tr_s = 1.317025
    apertures = Apertures(frames.astype("f4"), (17.82 * 80 / 79, 10.06 * 45 / 44), tr_s)
    times_s = (np.arange(len(series)) + 0.5) * tr_s
    return PrfRun(series[:, good], times_s, apertures, np.ones((len(series), 1))), table[good]
