"""The encoding models' slope, amplitude and error, on the trials of depth_series."""

import numpy as np

from bids_stereo.analysis.depth.basis import Axis
from bids_stereo.analysis.depth.encoding import encode_axis
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.recipe import Iem, Position
from calibration.suite import Analysis, Variant

_AXES: tuple[Axis, ...] = ("z", "x")
_MEASURES = {"slope": "slope", "amplitude_mean": "amplitude", "error_mean": "error"}
_SETTINGS = Position(permutations=199, bootstraps=20)


def _encoding(trials: TrialSet, variant: Variant, rng: np.random.Generator) -> list[float | None]:
    models = [encode_axis(trials, axis, Iem(), _SETTINGS, rng) for axis in _AXES]
    return [model.overall[measure].p for model in models for measure in _MEASURES]


ANALYSES = (
    Analysis(
        tuple(f"iem_{name}_{axis}" for axis in _AXES for name in _MEASURES.values()),
        _encoding,
        has_paper_variant=False,
    ),
)
