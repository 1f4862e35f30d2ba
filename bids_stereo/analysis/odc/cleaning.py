"""The cleaning of de Hollander et al. (2021): drift, confound components and percent change."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import savgol_filter

from bids_stereo.analysis.glm.design import RANK_TOLERANCE, Design, centred_confound
from bids_stereo.analysis.glm.fit import scaling
from bids_stereo.analysis.glm.noise import without
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Cleaning
from bids_stereo.core.space import Array

_STOP_BAND_GAIN = 0.5
_LEAST_TIMING = 1e-3  # of a full response, a second; below this the run has no rest


@dataclass(frozen=True, eq=False)
class Cleaner:
    """What is taken from a run's steady volumes. It knows nothing of the events."""

    high_pass: Array  # (time, time): a series less its Savitzky-Golay trend
    components: Array  # (time, components), orthonormal, of the detrended confounds

    def detrended(self, series: Array) -> Array:
        """A series (time, units) without its drift, but with its mean."""
        mean = series.mean(axis=0)
        return self.high_pass.astype(series.dtype) @ (series - mean) + mean

    def cleaned(self, series: Array) -> Array:
        """Percent signal change without drift and confounds; NaN for a unit with gaps.

        Series that have no baseline keep their units.
        """
        mean = series.mean(axis=0)
        scale, _ = scaling(mean, series.std(axis=0))
        change = without(self.components, self.high_pass) @ np.nan_to_num(series - mean)
        return (change * scale).astype(np.float32)

    def filtered(self, design: Design) -> Design:
        """The design for series that were ``detrended``.

        The regressors pass the same filter, or effects would shrink. The directions that it
        suppresses join the nuisance, so that they do not count as degrees of freedom. So does
        the slope of the response to all events: every run starts with the same eye, so a response
        that came late would otherwise favour the other in all of them.
        """
        directions, gains, _ = np.linalg.svd(self.high_pass)
        stopped = directions[:, gains < _STOP_BAND_GAIN]
        constant = np.full((len(gains), 1), len(gains) ** -0.5)
        spanning, sizes, _ = np.linalg.svd(without(constant, stopped), full_matrices=False)
        drifts = spanning[:, sizes > _STOP_BAND_GAIN]
        timing = self.high_pass @ (design.responses(0.5) - design.responses(-0.5)).sum(axis=1)
        timed = np.abs(timing).max() > _LEAST_TIMING
        return replace(
            design,
            task=self.high_pass @ design.task,
            nuisance=np.hstack(
                [
                    np.ones((len(gains), 1)),
                    drifts,
                    self.components,
                    timing[:, None][:, : int(timed)],
                ]
            ),
            nuisance_names=(
                "constant",
                *(f"drift_{k + 1}" for k in range(drifts.shape[1])),
                *(f"confound_pc_{k + 1}" for k in range(self.components.shape[1])),
                *["timing"] * int(timed),
            ),
        )


def _high_pass(volumes: int, tr_s: float, settings: Cleaning) -> Array:
    window = 2 * round(settings.window_s / tr_s / 2) + 1
    window = min(window, volumes - 1 + volumes % 2)
    if window < 2 * (settings.order + 1):
        raise Unworkable(
            f"A drift of order {settings.order} in a window of {window} volumes leaves no signal.",
            "Raise cleaning.window_s in the recipe, or exclude the run if it is that short.",
        )
    return np.eye(volumes) - savgol_filter(np.eye(volumes), window, settings.order, axis=0)


def make_cleaner(
    volumes: int, tr_s: float, confounds: Mapping[str, Array], settings: Cleaning
) -> Cleaner:
    """``confounds`` each have one value for each of the ``volumes``."""
    high_pass = _high_pass(volumes, tr_s, settings)
    columns = [centred_confound(name, values) for name, values in confounds.items()]
    kept = [
        own / np.linalg.norm(own)
        for column in columns
        if np.linalg.norm(own := high_pass @ column) > RANK_TOLERANCE * np.linalg.norm(column)
    ]
    if not kept:
        return Cleaner(high_pass, np.empty((volumes, 0)))
    table = np.column_stack(kept)
    components, sizes, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    real = components[:, sizes > RANK_TOLERANCE * sizes[0]]
    return Cleaner(high_pass, real[:, : settings.components])
