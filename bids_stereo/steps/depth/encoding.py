"""Inverted encoding models of depth and of horizontal position, and their mean over a group."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from bids_stereo.analysis.depth.basis import Axis
from bids_stereo.analysis.depth.encoding import FEWEST_RUNS, Encoding, encode_axis
from bids_stereo.analysis.depth.positions import position_name
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem, Position
from bids_stereo.core.results import Figure, ResultRow, Section
from bids_stereo.io import names
from bids_stereo.io.sections import read_stored, write_stored
from bids_stereo.reports.figures import reconstructions as pictures
from bids_stereo.steps.depth.stored import HENDERSON, DepthTask
from bids_stereo.steps.group import Group
from bids_stereo.steps.workspace import Workspace

_STATE = "reconstructions"
_NAMES: dict[Axis, str] = {"z": "depth", "x": "horizontal position"}
_CURVES = (
    "Mean reconstructions of {} in scene units. A mark of each curve's colour shows its true "
    "position. The curves' shape comes from the channels, and is not neural tuning."
)


@dataclass(frozen=True)
class Reconstructions:
    """A region's curves (levels, points), as the group level reads them."""

    row: ResultRow  # its condition is the axis
    levels: list[float]
    grid: list[float]
    curves: list[list[float]]


def _rows(task: DepthTask, roi: str, axis: Axis, model: Encoding) -> Iterator[ResultRow]:
    for measure, estimate in model.overall.items():
        row = task.row("iem", measure, roi, axis)
        yield replace(row, **asdict(estimate), n=int(model.trials.sum()))
    for measure, estimates in model.by_level.items():
        for level, count, estimate in zip(model.levels, model.trials, estimates, strict=True):
            row = task.row("iem", measure, roi, f"{axis}={position_name(level)}")
            yield replace(row, **asdict(estimate), n=int(count))


def _sentence(roi: str, models: Mapping[Axis, Mapping[str, Encoding]]) -> str:
    slopes = {axis: own[roi].overall["slope"] for axis, own in models.items() if roi in own}
    parts = [f"{s.value:.2f} for {_NAMES[axis]} (p = {s.p:.2g})" for axis, s in slopes.items()]
    if not parts:
        return ""
    return f"{roi}: reconstructed against true position has a slope of {' and '.join(parts)}."


def _cautions(axis: Axis, models: Mapping[str, Encoding], iem: Iem) -> Iterator[str]:
    fewer = [
        f"{len(own.basis.centers)} in {roi}"
        for roi, own in models.items()
        if len(own.basis.centers) < iem.channels
    ]
    if fewer:
        yield (
            f"There are too few positions or voxels for {iem.channels} channels of "
            f"{_NAMES[axis]}, so the model has {', '.join(fewer)}."
        )
    if any(own.confounded for own in models.values()):
        yield (
            f"position_x and position_z go together in these trials, so the model of "
            f"{_NAMES[axis]} may show the other axis's signal."
        )


def _figures(
    work: Workspace, task: DepthTask, axis: Axis, models: Mapping[str, Encoding]
) -> Iterator[Figure]:
    curves, centers = {}, {}
    for roi, own in models.items():
        curves[roi] = pictures.CurvesPanel(own.levels, own.basis.grid, own.reconstructions)
        fits = [(fit.value, fit.ci_low, fit.ci_high) for fit in own.by_level["center"]]
        centers[roi] = pictures.CentersPanel(own.levels, np.array(fits, float))
    picture, caption = pictures.reconstructions(curves, axis), _CURVES.format(_NAMES[axis])
    yield work.save_figure(task.entities, f"iem{axis.upper()}", picture, caption)
    yield work.save_figure(
        task.entities,
        f"iemCenters{axis.upper()}",
        pictures.fitted_centers(centers, axis),
        f"Fitted centres against true {_NAMES[axis]}, in scene units, with 95% intervals over "
        "runs. The dashed line is a perfect reconstruction.",
    )


def _methods(
    models: Mapping[Axis, Mapping[str, Encoding]], iem: Iem, settings: Position
) -> Iterator[str]:
    for axis, own in models.items():
        model = max(own.values(), key=lambda one: len(one.basis.centers))
        centers, seen = model.basis.centers, " as it was seen" * (axis == "x" and iem.seen_x)
        yield (
            f"An inverted encoding model of {_NAMES[axis]}{seen} (Henderson et al. 2019) had "
            f"{len(centers)} channels from {centers[0]:.3g} to {centers[-1]:.3g}; its "
            f"reconstructions were averaged in {len(model.levels)} "
            f"{'bins of ' * model.binned}positions and fitted with a curve."
        )
    if models:
        yield (
            "Each run was reconstructed with weights from the others, after polynomial trends "
            "along the other axis, where it varied, were removed. One-sided p values come from "
            f"refitting to {settings.permutations} relabellings within runs, and intervals from "
            f"{settings.bootstraps} resamplings of the test runs."
        )


def _store(work: Workspace, task: DepthTask, models: Mapping[Axis, Mapping[str, Encoding]]) -> None:
    stored = [
        Reconstructions(
            task.row("iem", "reconstruction", roi, axis),
            model.levels.tolist(),
            model.basis.grid.tolist(),
            model.reconstructions.round(4).tolist(),
        )
        for axis, own in models.items()
        for roi, model in own.items()
    ]
    path = work.output(names.ANALYSIS_STATE, {**task.entities, "desc": _STATE})
    write_stored(path, _STATE, list(map(asdict, stored)))


def encode_positions(
    work: Workspace, *, task: DepthTask, iem: Iem, settings: Position, seed: int
) -> None:
    if not task.regions:
        return
    models: dict[Axis, dict[str, Encoding]] = {}
    skipped, notes = defaultdict(list), set()
    for roi in task.regions:
        trials = task.read(roi)
        for axis in _NAMES:
            if axis == "x" and (trials.x is None or np.ptp(trials.x) == 0):
                notes.add("Horizontal position is not modelled: position_x is absent or constant.")
                continue
            try:
                rng = np.random.default_rng(seed)
                model = encode_axis(trials, axis, iem, settings, rng, task.distance)
            except Unworkable as error:
                skipped[_NAMES[axis], str(error)].append(roi)
            else:
                models.setdefault(axis, {})[roi] = model
    warnings = [
        f"There is no encoding model of {name} in {', '.join(regions)}. {why}"
        for (name, why), regions in skipped.items()
    ]
    figures: list[Figure] = []
    rows: list[ResultRow] = []
    for axis, own in models.items():
        warnings += _cautions(axis, own, iem)
        figures += _figures(work, task, axis, own)
        rows += [row for roi, model in own.items() for row in _rows(task, roi, axis, model)]
    if models and len(task.runs) < FEWEST_RUNS:
        warnings.append(f"With under {FEWEST_RUNS} runs, the encoding models have no intervals.")
    _store(work, task, models)
    section = Section(
        topic="iem",
        title=f"Encoding models in {names.stem(task.entities)}",
        summary=(*filter(None, (_sentence(roi, models) for roi in task.regions)), *notes),
        warnings=tuple(warnings),
        methods=tuple(_methods(models, iem, settings)),
        references=(HENDERSON,),
        figures=tuple(figures),
        rows=tuple(rows),
    )
    work.report(task.entities, "iem", section)


def _mean(found: Sequence[tuple[str, Reconstructions]]) -> tuple[pictures.CurvesPanel, set[str]]:
    """The mean over the most participants who share their positions, and who they are."""
    layouts: dict[tuple[str, ...], list[tuple[str, Reconstructions]]] = defaultdict(list)
    for label, own in found:
        layout = tuple(map(position_name, (*own.levels, own.grid[0], own.grid[-1])))
        layouts[layout].append((label, own))
    shared = max(layouts.values(), key=lambda members: len(dict(members)))
    means = [
        np.mean([own.curves for other, own in shared if other == label], axis=0)
        for label in dict(shared)
    ]
    first = shared[0][1]
    panel = pictures.CurvesPanel(np.array(first.levels), np.array(first.grid), np.mean(means, 0))
    return panel, set(dict(shared))


def average_reconstructions(group: Group) -> list[Section]:
    """For each task, the mean reconstructions, in which every participant counts once."""
    found: dict[ResultRow, list[tuple[str, Reconstructions]]] = defaultdict(list)
    for label, paths in group.states(_STATE).items():
        for path in paths:
            for own in read_stored(path, _STATE, list[Reconstructions]):
                if group.selection.admits(own.row):
                    found[replace(own.row, session=None)].append((label, own))
    sections = []
    for task in dict.fromkeys(key.task for key in found):
        figures, warnings = [], []
        for axis, name in _NAMES.items():
            panels, others = {}, set()
            for key in (key for key in found if (key.task, key.condition) == (task, axis)):
                panel, labels = _mean(found[key])
                panels[f"{key.roi} (n = {len(labels)})"] = panel
                others |= set(dict(found[key])) - labels
            if panels:
                picture = pictures.reconstructions(panels, axis)
                figures.append(group.figure(picture, _CURVES.format(name)))
            if others:
                warnings.append(
                    f"The mean reconstructions of {name} leave out other positions or channels, "
                    f"in sub-{', sub-'.join(sorted(others))}."
                )
        title = f"Mean reconstructions in task {task}"
        sections.append(
            Section(topic="iem", title=title, warnings=tuple(warnings), figures=tuple(figures))
        )
    return sections
