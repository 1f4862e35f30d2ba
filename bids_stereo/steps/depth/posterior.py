"""Each trial's decoded position with its uncertainty, as a table and a chapter of the report."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_stereo.analysis.depth.posterior import LEVEL, Located, locate
from bids_stereo.analysis.depth.tracking import track
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Position
from bids_stereo.core.results import Figure, Section
from bids_stereo.io import names
from bids_stereo.io.files import sidecar_path, write_json
from bids_stereo.io.text import write_table
from bids_stereo.reports.figures.position_plane import trial_positions
from bids_stereo.steps.depth.stored import DepthTask
from bids_stereo.steps.depth.tracked import TEST_METHOD, tracking_rows, tracking_words
from bids_stereo.steps.workspace import Workspace

ANALYSIS = "posterior"
TRIAL_POSITIONS = names.Output("func", "trials.tsv", {"desc": "posterior"})
_TRIAL_COLUMNS = {
    "roi": {"Description": "The region."},
    "source": {"Description": "The entities of the trial's run."},
    "onset": {"Description": "As in the run's events.", "Units": "s"},
}
_AXIS_COLUMNS = {
    "position_{}": "The true {}.",
    "estimate_{}": "The posterior mean of {}, from a model trained on the other runs.",
    "sd_{}": "The posterior SD of {}, scaled to the errors on held-out training trials.",
    "low_{}": "The lower limit of the 90% interval of {}.",
    "high_{}": "The upper limit of the 90% interval of {}.",
}
_METHOD = (
    "Each trial's position was decoded by Bayes' rule from a model trained on the other runs, with "
    "Gaussian-process tuning and a shrunk noise covariance. Its 90% interval was scaled by the "
    "errors of a cross-validation within those runs."
)
_MOST_MISCOVERAGE = 0.05

Regions = Mapping[str, Mapping[str, Located]]


def _write_trials(work: Workspace, task: DepthTask, regions: Regions) -> None:
    first = next(iter(regions))
    sources = [names.stem(task.runs[run]) for run in task.read(first).run]
    columns = _TRIAL_COLUMNS | {
        name.format(axis): {"Description": text.format(axis), "Units": "scene units"}
        for axis in regions[first]
        for name, text in _AXIS_COLUMNS.items()
    }
    rows = []
    for roi, axes in regions.items():
        parts = [[own.true, own.estimate, own.sd, own.low, own.high] for own in axes.values()]
        values = np.vstack([task.onsets_s, *parts]).T.tolist()
        rows += [(roi, source, *own) for source, own in zip(sources, values, strict=True)]
    file = write_table(work.output(TRIAL_POSITIONS, task.entities), list(columns), rows)
    sidecar = {
        "Description": "Decoded positions, one row a trial and region.",
        "Conventions": "z is positive toward the viewer, and x rightwards. The intervals hold the "
        "truth in 90% of all trials, not of those at each position.",
        **columns,
    }
    write_json(sidecar_path(file), sidecar)


def _figure(work: Workspace, task: DepthTask, regions: Regions, axis: str) -> Figure:
    shown = {
        roi: (np.array([own.estimate, own.low, own.high]), own.coverage)
        for roi, axes in regions.items()
        for own in [axes[axis]]
    }
    picture = trial_positions(axis, next(iter(regions.values()))[axis].true, shown)
    caption = (
        f"Each trial's decoded {axis} (dots) and the median (line), in scene units. Shading spans "
        "the median limits of the 90% intervals. Without information the estimates stay in the "
        "middle and the intervals span the design."
    )
    return work.save_figure(task.entities, f"posterior{axis.upper()}", picture, caption)


def locate_trials(work: Workspace, *, task: DepthTask, settings: Position, seed: int) -> None:
    if not task.regions:
        return
    regions, rows, summary, warnings = {}, [], [], []
    for roi in task.regions:
        trials, rng, words = task.read(roi), np.random.default_rng(seed), []
        try:
            regions[roi] = locate(trials)
        except Unworkable as error:
            warnings.append(f"Single trials are not located in {roi}. {error}")
            continue
        for axis, own in regions[roi].items():
            found = track(trials, axis, own.estimate, own.forward, settings.permutations, rng)
            about, width = replace(task.row(ANALYSIS, "", roi, axis), n=len(own.true)), own.width
            rows += [
                replace(about, measure="coverage", value=own.coverage, null=LEVEL),
                replace(about, measure="width", value=width),
                *tracking_rows(about, found),
            ]
            words.append(f"{tracking_words(axis, found)}, with intervals {width:.2f} wide")
            chance = 3 * np.sqrt(LEVEL * (1 - LEVEL) / len(own.true))
            if own.coverage < LEVEL - max(_MOST_MISCOVERAGE, chance):
                warnings.append(
                    f"In {roi}, the 90% intervals of {axis} hold only {own.coverage:.0%} of the "
                    "true positions. The runs may differ from each other."
                )
        summary.append(f"{roi}: {'; '.join(words)}.")
    if regions:
        _write_trials(work, task, regions)
    axes = next(iter(regions.values()), {})
    section = Section(
        topic=ANALYSIS,
        title=f"Single trials' positions in {names.stem(task.entities)}",
        summary=tuple(summary),
        warnings=tuple(warnings),
        methods=(_METHOD, TEST_METHOD) if regions else (),
        figures=tuple(_figure(work, task, regions, axis) for axis in axes),
        rows=tuple(rows),
    )
    work.report(task.entities, ANALYSIS, section)
