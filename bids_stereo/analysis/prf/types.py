"""What goes into a receptive-field fit, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bids_stereo.core.apertures import Apertures
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class PrfRun:
    """A run's volumes that count. Units are voxels or vertices, the same in every run."""

    series: Array  # (time, units) float32, in percent where there is a baseline; NaN is unmeasured
    times_s: Array  # (time,) when each row samples the response, on the apertures' clock
    apertures: Apertures
    nuisance: Array  # (time, columns): a constant, drifts and confounds


@dataclass(frozen=True)
class Hrf:
    """A double gamma; the defaults are SPM's."""

    response_delay_s: float = 6.0
    undershoot_delay_s: float = 16.0
    undershoot_ratio: float = 1 / 6


@dataclass(frozen=True, eq=False)
class PrfFit:
    """Arrays (units,). Units with flat or unmeasured series are NaN, as is what is undefined."""

    x_deg: Array
    y_deg: Array
    sigma_deg: Array
    amplitude: Array  # the response to a lasting stimulus that fills the field
    r2: Array  # of the series less their nuisance
    r2_heldout: Array  # on runs that the fit did not see
    ccnorm: Array  # Schoppe et al. (2016)
    extras: Mapping[str, Array] = field(default_factory=dict)  # other models' parameters
    notes: tuple[str, ...] = ()  # sentences on what could not be computed, and why

    @property
    def eccentricity_deg(self) -> Array:
        return np.hypot(self.x_deg, self.y_deg)

    @property
    def angle_deg(self) -> Array:
        """Anticlockwise from the right horizontal meridian, from -180 to 180."""
        return np.degrees(np.arctan2(self.y_deg, self.x_deg))
