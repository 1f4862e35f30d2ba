"""The statistics of eye maps, on the data sets of ``odc_series``."""

from dataclasses import replace

import numpy as np

from bids_stereo.analysis.odc.blind_spot import CENTRE_DEG, check_blind_spot
from bids_stereo.analysis.odc.folds import eye_swaps
from bids_stereo.analysis.odc.reliability import (
    RunMaps,
    agreement,
    significant_share,
    split_runs,
    without_bias,
)
from bids_stereo.core.space import Array
from bids_stereo.steps.odc.sites import mean_over_depths
from calibration.odc_series import RUNS, SIDE_MM, TASKS, EyeData, sheet
from calibration.suite import Analysis, Variant

PERMUTATIONS = 199
EYE_BIAS = 0.2  # left minus right, as a share of the response


def _patterns(maps: RunMaps) -> Array:
    cortex = sheet()
    every = np.arange(len(cortex.depth))
    fine = maps.fine(every, np.argwhere(cortex.grey), cortex.grid.voxel_mm)
    difference, response = mean_over_depths(fine, cortex.unit)
    return without_bias(difference, response, maps.bias(every))


def _halves(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    maps, swaps, unit = RunMaps.of(data.fits), eye_swaps(RUNS, PERMUTATIONS, rng), sheet().unit
    found = agreement(_patterns(maps), split_runs(TASKS), swaps)
    share = significant_share(maps.parts_of_t()[:, unit[unit >= 0]], swaps)
    return [found.r.p, found.same_eye.p, share.p]


def _biased(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    """The left eye drives all tissue harder, which makes no columns."""
    maps = RunMaps.of(data.fits)
    biased = replace(maps, difference=maps.difference + EYE_BIAS * data.response)
    swaps = eye_swaps(RUNS, PERMUTATIONS, rng)
    return [agreement(_patterns(biased), split_runs(TASKS), swaps).r.p]


def _sessions(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    """The first four runs stand for one session and the last four for another."""
    first = np.arange(RUNS) < RUNS // 2
    sessions = data.fits[: RUNS // 2], data.fits[RUNS // 2 :]
    maps = np.vstack([_patterns(RunMaps.of(fits)) for fits in sessions])
    return [agreement(maps, first, eye_swaps(RUNS, PERMUTATIONS, rng), two_sided=True).r.p]


def _blind_spot(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    """No data set has a blind spot, so those with columns must not show one either."""
    cortex = sheet()
    xy_deg = cortex.patch.xy_mm + np.array([CENTRE_DEG[0] - SIDE_MM / 4, 0])
    difference = mean_over_depths(RunMaps.of(data.fits).difference, cortex.unit)
    return [check_blind_spot(difference, xy_deg, cortex.patch.xy_mm, PERMUTATIONS, rng).p]


ANALYSES = tuple(
    Analysis(statistics, run, has_paper_variant=False)
    for statistics, run in (
        (("split_half_r", "same_eye_fraction", "significant_fraction"), _halves),
        (("split_half_r_with_eye_bias",), _biased),
        (("between_session_r",), _sessions),
        (("blind_spot_lead",), _blind_spot),
    )
)
