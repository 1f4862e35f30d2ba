"""Choosing voxels without a look at the trials' positions."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import false_discovery_control, norm

from bids_stereo.analysis.decoding.decode import choose_units
from bids_stereo.analysis.glm.contrasts import conditions_of, contrast
from bids_stereo.analysis.glm.fit import RunFit
from bids_stereo.core.space import Array


def localized(fits: Sequence[RunFit], q: float) -> Array:
    """The units (units,) bool that respond to any condition, at the false discovery rate ``q``."""
    z = np.array([contrast(fits, {name: 1.0}).z for name in conditions_of(fits)])
    by_condition = np.sort(2 * norm.sf(np.abs(z)), axis=0)
    p = (by_condition * len(z) / np.arange(1, len(z) + 1)[:, None]).min(axis=0)  # Simes (1986)
    passed, measured = np.zeros(len(p), bool), np.isfinite(p)
    passed[measured] = false_discovery_control(p[measured]) <= q
    return passed


def choose_in_folds(response: Array, variation: Array, count: int) -> Array:
    """For each run, the units (runs, units) bool that the other runs' statistics favour."""
    chosen = np.zeros(response.shape, bool)
    for run, own in enumerate(chosen):
        others = np.arange(len(chosen)) != run
        own[choose_units(response[others], variation[others], count)] = True
    return chosen
