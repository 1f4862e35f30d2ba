"""The GLM and decoding by trial type, for any task with events."""

from bids_stereo.io.plan.model import RunPlan
from bids_stereo.steps import decoding, glm, laminar
from bids_stereo.workflows.analyses.contract import Analysis, Context
from bids_stereo.workflows.preprocessing import series_gb

_COLUMN = "trial_type"


def _has_events(run: RunPlan) -> bool:
    return bool(run.events)


def _has_classes(run: RunPlan) -> bool:
    return run.events is not None and any(run.events.columns.get(_COLUMN, ()))


def _build_glm(context: Context) -> None:
    graph, structure, depth = context.graph, context.structure, context.recipe.depth
    for task in context.tasks("glm"):
        plan, fits = task.plan, context.fits(task, _COLUMN)
        entities, data_gb = plan.entities, series_gb(plan.runs[0].series, 1)
        maps = graph.step(glm.fit_task, entities, data_gb=data_gb)(
            entities=entities,
            label=plan.label,
            fits=fits,
            slab=task.slab,
            settings=context.recipe.glm,
        )
        if structure.surfaces is not None:
            graph.step(laminar.map_task, entities, data_gb=0.3)(
                entities=entities, maps=maps, surfaces=structure.surfaces, settings=depth
            )
        if structure.surfaces is not None or structure.rim is not None:
            graph.step(laminar.profile_task, entities, data_gb=data_gb)(
                entities=entities,
                label=plan.label,
                fits=fits,
                maps=maps,
                slab=task.slab,
                layers=task.layers,
                surfaces=structure.meshes,
                regions=task.regions,
                patches=task.patches,
                settings=depth,
            )


def _build_decoding(context: Context) -> None:
    for task in context.tasks("decoding"):
        plan = task.plan
        context.graph.step(
            decoding.decode_task,
            plan.entities,
            data_gb=series_gb(plan.runs[0].series, 2),
            threaded=True,
        )(
            entities=plan.entities,
            label=plan.label,
            fits=context.fits(task, _COLUMN),
            slab=task.slab,
            regions=task.regions,
            settings=context.recipe.decoding,
            seed=context.seed,
        )


GLM = Analysis("glm", "Responses", _has_events, _build_glm, headline=False)
DECODING = Analysis("decoding", "Decoding", _has_classes, _build_decoding)
