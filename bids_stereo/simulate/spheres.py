"""The design of Henderson et al. (2019): spheres on a staggered grid, and a quadrant localizer."""

import numpy as np

from bids_stereo.core.space import Array
from bids_stereo.simulate.options import DepthOptions
from bids_stereo.simulate.session import Session
from bids_stereo.simulate.study import Event

TASK, LOCALIZER = "depth", "localizer"
DISTANCE, HALF_EYE_SEPARATION = 10.0, 0.4
ROWS, COLUMNS = 6, 12
# The 72 places, far row first and from left to right. A run shows every other one of each row.
ROW, COLUMN = np.divmod(np.arange(ROWS * COLUMNS), COLUMNS)
Z = np.linspace(-1.5, 1.5, ROWS)[ROW]
FAR_ROW_X = np.linspace(-2, 2, COLUMNS)[COLUMN]
# Nearer rows are narrower, by the factors in the authors' code, so that a column keeps its azimuth.
X = FAR_ROW_X * np.linspace(1.33, 1, ROWS)[ROW] / 1.33
QUADRANTS = {
    "leftFar": (X < 0) & (Z < 0),
    "rightFar": (X > 0) & (Z < 0),
    "leftNear": (X < 0) & (Z > 0),
    "rightNear": (X > 0) & (Z > 0),
}
START_S, TRIAL_S, GAPS_S = 2.0, 3.0, (2.0, 6.0)
# Nine null trials as long as a trial and its gap would not fit into the paper's 300 s.
NULL_TRIALS, NULL_S = 9, 4.0
BLOCK_S, BLOCK_GAPS_S, BLOCK_REPEATS = 8.0, (4.4, 8.4), 5


def disparity_arcmin(x: Array, z: Array) -> Array:
    """Vergence at fixation less that at a place; far is positive."""
    left, right = (np.arctan2(x + side * HALF_EYE_SEPARATION, DISTANCE - z) for side in (1, -1))
    return 60 * np.degrees(2 * np.arctan(HALF_EYE_SEPARATION / DISTANCE) - (left - right))


def _onsets_s(lengths_s: Array) -> list[float]:
    return (START_S + np.cumsum(lengths_s) - lengths_s).round(3).tolist()


def sphere_trials(run: int, rng: np.random.Generator) -> list[Event]:
    """Each place of a run's grid once. Runs count from 1, and even ones mirror odd ones."""
    places = rng.permutation(np.flatnonzero((ROW + COLUMN + run) % 2))
    lengths_s = TRIAL_S + rng.permutation(np.linspace(*GAPS_S, len(places)))
    lengths_s[rng.choice(len(places) - 1, NULL_TRIALS, replace=False)] += NULL_S
    disparity = disparity_arcmin(X, Z)
    events = []
    for onset_s, place in zip(_onsets_s(lengths_s), places.tolist(), strict=True):
        columns: dict[str, str | float] = {
            "position_z": round(float(Z[place]), 4),
            "position_x": round(float(X[place]), 4),
            "disparity": round(float(disparity[place]), 2),
        }
        events.append(Event(onset_s, TRIAL_S, place, columns))
    return events


def quadrant_blocks(rng: np.random.Generator) -> list[Event]:
    """Each quadrant five times. Their conditions follow those of the places."""
    names = list(QUADRANTS)
    order = rng.permutation(np.repeat(np.arange(len(names)), BLOCK_REPEATS)).tolist()
    lengths_s = BLOCK_S + rng.permutation(np.linspace(*BLOCK_GAPS_S, len(order)))
    return [
        Event(onset_s, BLOCK_S, len(Z) + quadrant, {"trial_type": names[quadrant]})
        for onset_s, quadrant in zip(_onsets_s(lengths_s), order, strict=True)
    ]


class SphereSession(Session):
    """The localizer has its own number of runs, and a run's number sets its grid."""

    def _order(self) -> list[tuple[int, str]]:
        options = self.scanner.options
        assert isinstance(options, DepthOptions)
        counts = {TASK: options.runs, LOCALIZER: options.localizer_runs}
        return sorted((run + 1, task) for task, count in counts.items() for run in range(count))

    def _design(self, task: str, number: int, rng: np.random.Generator) -> list[Event]:
        return sphere_trials(number, rng) if task == TASK else super()._design(task, number, rng)
