"""What passes between the steps of the position analyses, and on to the group level."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.results import ResultRow
from bids_stereo.core.space import Array
from bids_stereo.io import names
from bids_stereo.io.names import Entities
from bids_stereo.io.sections import read_stored, write_stored
from bids_stereo.steps.workspace import Workspace

HENDERSON = (
    "Henderson, Vo, Chunharas, Sprague and Serences (2019). Multivariate analysis of BOLD "
    "activation patterns recovers graded depth representations in human visual and parietal "
    "cortex. eNeuro 6(4), ENEURO.0362-18.2019."
)


@dataclass(frozen=True, eq=False)
class DepthTask:
    """A task's trials in two or more runs, of all the sessions that share a world."""

    entities: Entities  # with ses only if there is one session
    label: str  # the results table's task
    regions: Mapping[str, Path]  # those that have voxels, for ``read``; may be empty
    runs: tuple[Entities, ...]  # by TrialSet.run
    onsets_s: Array  # (trials,)
    disparity_arcmin: Array | None  # (trials,) negative is near; None if it cannot be known
    distance: float | None  # the recipe's viewing distance

    def read(self, roi: str) -> TrialSet:
        with np.load(self.regions[roi]) as stored:
            arrays = dict(stored)
        return TrialSet(x=arrays.pop("x", None), **arrays)

    def row(self, analysis: str, measure: str, roi: str, condition: str | None) -> ResultRow:
        """A row to be filled in with ``dataclasses.replace``."""
        return ResultRow(
            analysis=analysis,
            session=self.entities.get("ses"),
            task=self.label,
            roi=roi,
            condition=condition,
            measure=measure,
            value=None,
        )


def write_trial_set(path: Path, trials: TrialSet) -> Path:
    np.savez(path, **{name: own for name, own in vars(trials).items() if own is not None})
    return path


@dataclass(frozen=True)
class Draws:
    """What a results row's value became under each relabelling."""

    row: ResultRow
    values: tuple[float | None, ...]


def write_draws(
    work: Workspace, entities: Entities, desc: str, draws: Iterable[tuple[ResultRow, Array]]
) -> None:
    """Keep nulls for the group level, which finds them with ``Group.states(desc)``."""
    stored = [asdict(Draws(row, tuple(own.astype(float).round(4).tolist()))) for row, own in draws]
    write_stored(work.output(names.ANALYSIS_STATE, {**entities, "desc": desc}), "null", stored)


def read_draws(path: Path) -> list[Draws]:
    return read_stored(path, "null", list[Draws])
