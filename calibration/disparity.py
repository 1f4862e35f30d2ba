"""The disparity analyses, on two sessions in the design of Goncalves et al. (2015)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from bids_stereo.analysis.decoding.decode import decode
from bids_stereo.analysis.disparity.clustering import cluster
from bids_stereo.analysis.disparity.repeatability import compare
from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.analysis.disparity.width import width_slope
from bids_stereo.analysis.glm.contrasts import run_estimates
from bids_stereo.analysis.glm.trials import Trials
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Clustering, Decoding, Repeatability, Tuning
from bids_stereo.core.space import Array
from bids_stereo.simulate.disparity import (
    FINE_ARCMIN,
    MAX_PREFERENCE_ARCMIN,
    DisparityStudy,
    block_design,
)
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.vessels import time_courses
from bids_stereo.steps.disparity.decoding import near_and_far
from calibration.series import REGION, TISSUE, Tissue, fit, scan, waves
from calibration.suite import Analysis, Suite, Variant

SESSIONS, RUNS = 2, 4
PERMUTATIONS = 199
UNTUNED_PERCENT, WEAK_PERCENT = 2.0, 0.5
COLUMNS = DisparityOptions()


@dataclass(frozen=True, eq=False)
class Session:
    trials: tuple[Trials, ...]
    responses: Responses


def _changes(untuned: bool, weak: bool, rng: np.random.Generator) -> Array:
    """Each level's response (levels, *TISSUE.shape), as a share of the resting signal."""
    percent = np.full((len(FINE_ARCMIN), *TISSUE.shape), UNTUNED_PERCENT * untuned, np.float32)
    if weak:
        # As in the simulator: a plane cuts these waves at pi / 4 of their frequency, on average.
        columns = waves(2 * COLUMNS.column_width_mm * np.pi / 4, rng)
        preference = MAX_PREFERENCE_ARCMIN * erf(columns / np.sqrt(2))
        width = COLUMNS.width_arcmin + COLUMNS.width_slope * np.abs(preference)
        distance = np.subtract.outer(FINE_ARCMIN, preference) / width
        percent += WEAK_PERCENT * np.exp(-0.5 * distance**2)
    return percent / 100


def _session(tissue: Tissue, changes: Array, rng: np.random.Generator) -> Session:
    tr_s, fitted = DisparityStudy.tr_s, []
    for _ in range(RUNS):
        blocks = block_design(FINE_ARCMIN, rng)
        times_s = np.arange(DisparityStudy.design_volumes) * tr_s
        courses = time_courses(blocks, len(FINE_ARCMIN), times_s)
        events = Events(tuple(b.onset_s for b in blocks), tuple(b.duration_s for b in blocks), {})
        labels = [str(block.columns["disparity"]) for block in blocks]
        fitted.append(fit(*scan(tissue, changes, courses, rng), events, labels, tr_s))
    fits, trials = zip(*fitted, strict=True)
    by_run = run_estimates(fits, [str(level) for level in FINE_ARCMIN])
    ijk = np.argwhere(np.ones(REGION.shape, bool))
    return Session(trials, Responses(np.array(FINE_ARCMIN, float), by_run, ijk, REGION))


def data_set(seed: int, weak: bool) -> list[Session]:
    """Sessions of one piece of tissue. With an odd seed it responds to all levels alike."""
    rng = np.random.default_rng([seed, weak, 1])
    tissue, changes = Tissue.random(rng), _changes(seed % 2 == 1, weak, rng)
    return [_session(tissue, changes, rng) for _ in range(SESSIONS)]


def _decode(runs: list[Trials], variant: Variant, rng: np.random.Generator) -> list[float]:
    settings = Decoding(
        permutations=PERMUTATIONS, selection="response" if variant == "paper" else "both"
    )
    return [decode(runs, np.ones(REGION.size, bool), settings, rng).p]


def _levels(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    return _decode(list(data[0].trials), variant, rng)


def _two_runs(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    return _decode(list(data[1].trials[:2]), variant, rng)


def _sides(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    return _decode([near_and_far(run) for run in data[1].trials], variant, rng)


def _clustering(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    return [cluster(data[0].responses, Clustering(variant=variant), PERMUTATIONS, rng).p]


def _repeatability(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    first, second = (session.responses for session in data)
    found = compare(first, second, Repeatability(variant=variant), PERMUTATIONS, rng)
    return [found.r.p, found.r_aligned.p, found.mutual_information.p]


def _width(data: list[Session], variant: Variant, rng: np.random.Generator) -> list[float]:
    sessions = [session.responses for session in data]
    # The paper's p is Pearson's, which uses no relabelling.
    permutations = 1 if variant == "paper" else PERMUTATIONS
    return [width_slope(sessions, Tuning(variant=variant), permutations, rng).p]


SUITE = Suite(
    name="disparity",
    make=data_set,
    weak_signal=f"{COLUMNS.column_width_mm:g} mm columns, whose tuning peaks at {WEAK_PERCENT:g}%.",
    analyses=(
        Analysis(("decoding",), _levels),
        Analysis(("decoding_two_runs",), _two_runs, has_paper_variant=False),
        Analysis(("decoding_near_far",), _sides, has_paper_variant=False),
        Analysis(("clustering",), _clustering),
        Analysis(("r", "r_aligned", "mutual_information"), _repeatability),
        Analysis(("width_slope",), _width),
    ),
)
