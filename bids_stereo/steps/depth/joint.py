"""The joint encoding model of x and z, as a chapter of the report."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_stereo.analysis.depth.joint import JointModel, fit_jointly
from bids_stereo.analysis.depth.tracking import track
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.analysis.depth.viewing import seen_x
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem, Position
from bids_stereo.core.results import Figure, ResultRow, Section
from bids_stereo.io.names import stem
from bids_stereo.reports.figures.position_plane import decoded_grids, plane_reconstructions
from bids_stereo.steps.depth.stored import HENDERSON, DepthTask
from bids_stereo.steps.depth.tracked import TEST_METHOD, number, tracking_rows, tracking_words
from bids_stereo.steps.workspace import Workspace

ANALYSIS = "joint"
_SHOWN = np.array([(z, x) for z in (0.2, 0.8) for x in (0.1, 0.5, 0.9)])  # shares of each range
_METHOD = (
    "A joint inverted encoding model of horizontal position and depth, whose channels were "
    "products of those of Henderson et al. (2019), was tested on each run after training on the "
    "others."
)


def _as_seen(trials: TrialSet, iem: Iem, distance: float | None) -> TrialSet:
    if not iem.seen_x or trials.x is None:
        return trials
    if distance is None:
        raise Unworkable("iem.seen_x needs the viewing distance.", "Give [viewing] in the recipe.")
    return replace(trials, x=seen_x(trials.x, trials.z, distance))


def _figures(work: Workspace, task: DepthTask, models: Mapping[str, JointModel]) -> list[Figure]:
    places = next(iter(models.values())).places
    shares = (places - places.min(axis=0)) / np.ptp(places, axis=0)
    shown = np.unique(np.linalg.norm(shares - _SHOWN[:, None], axis=2).argmin(axis=1))
    pictures = {
        roi: (plane.z.grid, plane.x.grid, np.array(list(map(plane.reconstruct, channels))))
        for roi, model in models.items()
        for plane, channels in [(model.plane, model.mean_channels[shown])]
    }
    return [
        work.save_figure(
            task.entities,
            "jointGrid",
            decoded_grids(places, {roi: model.of_means for roi, model in models.items()}),
            "True positions (crosses) joined to those decoded from all of their trials "
            "(dots), in scene units. Colour gives the true depth, from far (dark) to near (light).",
        ),
        work.save_figure(
            task.entities,
            "jointPlane",
            plane_reconstructions(places[shown], pictures),
            f"Mean reconstructions over the plane for {len(shown)} of the {len(places)} positions, "
            "in scene units. A ring marks the true one. A vertical band means that a region tells "
            "x but not depth. Noise makes peaks too, but not at the rings.",
        ),
    ]


def _scores(
    about: ResultRow, trials: TrialSet, model: JointModel, permutations: int, seed: int
) -> tuple[list[ResultRow], str]:
    rows, words, rng = [], [], np.random.default_rng(seed)
    for k, axis in enumerate("zx"):
        found = track(trials, axis, model.decoded[:, k], model.forward[:, k], permutations, rng)
        slope, error = model.scores_of_means(trials, axis)
        own = replace(about, condition=axis, n=len(trials.z))
        rows += [
            *tracking_rows(own, found),
            replace(own, measure="slope_of_means", value=number(slope)),
            replace(own, measure="error_of_means", value=error),
            replace(own, measure="channels", value=model.plane.shape[k], n=None),
        ]
        words.append(tracking_words(axis, found))
    along_z, along_x = model.plane.shape
    return rows, f"{about.roi}, with {along_z} channels in z by {along_x} in x: {'; '.join(words)}."


def encode_jointly(
    work: Workspace, *, task: DepthTask, iem: Iem, settings: Position, seed: int
) -> None:
    if not task.regions:
        return
    models, rows, summary, warnings = {}, [], [], []
    for roi in task.regions:
        trials = task.read(roi)
        if trials.x is None or np.ptp(trials.x) == 0:
            summary.append("There is no joint model: it needs trials that differ in position_x.")
            break
        try:
            trials = _as_seen(trials, iem, task.distance)
            models[roi] = fit_jointly(trials, iem)
        except Unworkable as error:
            warnings.append(f"There is no joint model in {roi}. {error}")
            continue
        about = task.row(ANALYSIS, "", roi, None)
        own, words = _scores(about, trials, models[roi], settings.permutations, seed)
        rows += own
        summary.append(words)
    section = Section(
        topic=ANALYSIS,
        title=f"Horizontal position and depth together in {stem(task.entities)}",
        summary=tuple(summary),
        warnings=tuple(warnings),
        methods=(_METHOD, TEST_METHOD) if models else (),
        references=(HENDERSON,) if models else (),
        figures=tuple(_figures(work, task, models)) if models else (),
        rows=tuple(rows),
    )
    work.report(task.entities, ANALYSIS, section)
