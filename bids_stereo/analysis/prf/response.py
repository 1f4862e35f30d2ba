"""The haemodynamic response: a double gamma of unit area, so a lasting stimulus settles at 1."""

import numpy as np
from scipy import special

from bids_stereo.analysis.prf.types import Hrf
from bids_stereo.core.space import Array

_LAGS_S = np.linspace(0, 64, 3201)


def _mixed(hrf: Hrf, response: Array, undershoot: Array) -> Array:
    return (response - hrf.undershoot_ratio * undershoot) / (1 - hrf.undershoot_ratio)


def hrf_curve(hrf: Hrf, times_s: Array) -> Array:
    """The response to an impulse at time 0, per second. Both gammas have a dispersion of 1 s."""
    lags_s = np.maximum(np.asarray(times_s, float), 0)
    response, undershoot = (
        np.exp(special.xlogy(delay_s - 1, lags_s) - lags_s - special.gammaln(delay_s))
        for delay_s in (hrf.response_delay_s, hrf.undershoot_delay_s)
    )
    return _mixed(hrf, response, undershoot)


def step_response(hrf: Hrf, times_s: Array) -> Array:
    """The response to a stimulus that comes on at time 0 and stays."""
    response = special.gammainc(hrf.response_delay_s, _LAGS_S)
    undershoot = special.gammainc(hrf.undershoot_delay_s, _LAGS_S)
    return np.interp(times_s, _LAGS_S, _mixed(hrf, response, undershoot))


def peak_s(hrf: Hrf) -> float:
    return float(_LAGS_S[hrf_curve(hrf, _LAGS_S).argmax()])
