"""Bar runs of two tasks on a patch of cortex, with noise that is smooth in space and time."""

import numpy as np
from scipy import ndimage, signal, stats

from bids_stereo.analysis.prf.fit import fit_with_halves
from bids_stereo.analysis.prf.types import Hrf, PrfRun
from bids_stereo.core.apertures import Apertures
from bids_stereo.core.recipe import Prf

RADIUS_DEG, TR_S, SIDE, SPACING_MM, FWHM_MM = 8.0, 2.0, 24, 2.0, 3.0
_INDEX = np.indices((SIDE, SIDE, 1)).reshape(3, -1).T
XYZ_MM = SPACING_MM * _INDEX
_X, _Y = np.meshgrid(*[(np.arange(32) - 15.5) * RADIUS_DEG / 16] * 2, indexing="ij")


def _bars():
    frames = []
    for angle in np.radians([0, 135, 270, 45, 180, 315, 90, 225]):
        along = _X * np.cos(angle) + _Y * np.sin(angle)
        frames += [abs(along - place) < 1 for place in np.linspace(-7.3, 7.3, 12)]
        frames += [0 * _X] * 4
    shown = np.stack(frames, axis=2) * (np.hypot(_X, _Y) < RADIUS_DEG)[..., None]
    return Apertures(shown.astype(np.float32), (2 * RADIUS_DEG,) * 2, TR_S)


BARS = _bars()
_TIMES_S = (np.arange(BARS.frames.shape[2]) + 0.5) * TR_S


def _responses(scale):
    """(time, units) with a standard deviation of 1."""
    eccentricity, angle = 1 + 5 * _INDEX[:, 0] / SIDE, np.pi * (_INDEX[:, 1] / SIDE - 0.5)
    x, y = eccentricity * np.cos(angle), eccentricity * np.sin(angle)
    sigma = scale * (0.6 + 0.2 * eccentricity)
    fields = np.exp(-((_X[..., None] - x) ** 2 + (_Y[..., None] - y) ** 2) / (2 * sigma**2))
    edges_s = np.arange(-0.5, 16) * TR_S
    hrf = np.diff(stats.gamma.cdf(edges_s, 6) - stats.gamma.cdf(edges_s, 16) / 6)
    series = signal.lfilter(hrf, 1, np.tensordot(BARS.frames, fields, ((0, 1), (0, 1))), axis=0)
    return series / series.std(axis=0)


def fitted(rng, scale, snr):
    """Fits to two runs, and to each. ``snr`` is the signal's deviation over the noise's."""
    series, runs = snr * _responses(scale), []
    drifts = np.vander(np.linspace(-1, 1, len(series)), 2)
    for _ in range(2):
        white = rng.normal(size=(len(series), SIDE, SIDE))
        smooth = ndimage.gaussian_filter(white, FWHM_MM / 2.355 / SPACING_MM, axes=(1, 2))
        noise = signal.lfilter([1], [1, -0.3], smooth, axis=0).reshape(series.shape)
        noisy = series + noise / noise.std(axis=0)
        runs.append(PrfRun(noisy.astype(np.float32), _TIMES_S, BARS, drifts))
    whole, halves = fit_with_halves(runs, Hrf(), Prf())
    return [whole, *halves]
