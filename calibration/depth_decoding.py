"""Decoding of depth: d' and its slope against the difference in disparity."""

import numpy as np

from bids_stereo.analysis.depth import viewing
from bids_stereo.analysis.depth.classes import depth_classes
from bids_stereo.analysis.depth.decoding import DecodedDepths, decode_depth
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.recipe import Decoding, Position
from calibration.suite import Analysis, Variant

_PERMUTATIONS = 99


def decoded(trials: TrialSet, permutations: int, rng: np.random.Generator) -> DecodedDepths:
    """With the default settings, in the paper's scene."""
    x = np.zeros(len(trials.z)) if trials.x is None else trials.x
    scene = viewing.PAPER_DISTANCE, viewing.PAPER_EYE_SEPARATION
    classes = depth_classes(trials)
    differences = classes.differences(viewing.disparity_arcmin(x, trials.z, *scene))
    settings = Position(permutations=permutations)
    return decode_depth(trials, classes, differences, settings, Decoding().c, rng)


def _run(trials: TrialSet, _: Variant, rng: np.random.Generator) -> list[float | None]:
    result = decoded(trials, _PERMUTATIONS, rng)
    return [own.p if own else None for own in (result.mean, result.full, result.slope)]


_STATISTICS = ("dprime_mean", "dprime", "dprime_slope")
ANALYSES = (Analysis(_STATISTICS, _run, has_paper_variant=False),)
