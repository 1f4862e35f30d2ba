"""The analyses of Goncalves et al. (2015), for events with a disparity column."""

from collections import defaultdict
from collections.abc import Iterator

from bids_stereo.analysis.disparity.levels import (
    COLUMN,
    DEGREES_WARNING,
    looks_like_degrees,
    with_levels,
)
from bids_stereo.core.errors import Problem, Unworkable
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Recipe
from bids_stereo.io.names import Entities, stem
from bids_stereo.io.plan.model import RunPlan
from bids_stereo.steps.disparity import decoding, preference
from bids_stereo.steps.disparity.sessions import Session
from bids_stereo.workflows.analyses.contract import Analysis, Context, Model
from bids_stereo.workflows.analyses.responses import build_maps
from bids_stereo.workflows.preprocessing import series_gb

_SUBSETS_GB = 0.4


def _events(run: RunPlan) -> Events | None:
    """The events, if they vary disparity. Beside a position in depth it only describes them."""
    columns = run.events.columns if run.events else {}
    return run.events if any(columns.get(COLUMN, ())) and "position_z" not in columns else None


def _levels(events: Events) -> set[float]:
    return {float(text) for text in with_levels(events, None).columns[COLUMN] if text}


def _applies(run: RunPlan) -> bool:
    events = _events(run)
    try:
        return events is not None and bool(_levels(events))
    except Unworkable:
        return False  # _advise says why


def _advise(run: RunPlan, recipe: Recipe) -> Iterator[Problem]:
    if (events := _events(run)) is None:
        return
    file = str(run.events_file)
    try:
        levels = _levels(events)
    except Unworkable as error:
        cause = f"{error.problem.cause} The disparity analyses leave this run out."
        yield Problem(file, cause, error.problem.remedy)
        return
    if len(levels) == 1:
        yield Problem(file, "The run has one disparity level.", "Levels are compared within runs.")
    if recipe.disparity.units is None and looks_like_degrees(levels):
        yield Problem(file, DEGREES_WARNING, "")


def _sessions(context: Context) -> Iterator[tuple[Session, float]]:
    """Each disparity task on its slab, with the memory of a few of its maps."""
    units = context.recipe.disparity.units
    model = Model(COLUMN, lambda events: with_levels(events, units))
    for task in context.tasks("disparity"):
        fits, plan = context.fits(task, model), task.plan
        build_maps(context, task, fits)
        session = Session(
            entities=plan.entities,
            label=plan.label,
            fits=tuple(fits),
            slab=task.slab,
            layers=task.layers,
            regions=task.regions,
            patches=task.patches,
            veins=task.veins,
        )
        yield session, _SUBSETS_GB + series_gb(plan.runs[0].series, 0.5)


def _build_session(context: Context, session: Session, data_gb: float) -> None:
    graph, recipe, entities = context.graph, context.recipe, session.entities
    graph.step(preference.map_preference, entities, data_gb=data_gb)(
        session=session,
        surfaces=context.structure.meshes,
        depth=recipe.depth,
        settings=recipe.disparity,
        seed=context.seed,
    )
    graph.step(decoding.decode_disparity, entities, data_gb=2 * data_gb, threaded=True)(
        session=session, subsets=recipe.disparity, settings=recipe.decoding, seed=context.seed
    )


def _named(sessions: list[Session] | tuple[Session, ...]) -> Entities:
    """Entities that tell the node of these sessions from those of any others."""
    text = " ".join(stem({k: v for k, v in own.entities.items() if k != "sub"}) for own in sessions)
    return {"desc": text.replace(" ", "_and_")}


def _build(context: Context) -> None:
    by_task = defaultdict(list)
    for session, data_gb in _sessions(context):
        _build_session(context, session, data_gb)
        by_task[session.label].append(session)


DISPARITY = Analysis(
    "disparity",
    _applies,
    _build,
    chapters={"disparity": "Preference"},
    headlines=("disparity",),
    advise=_advise,
)
