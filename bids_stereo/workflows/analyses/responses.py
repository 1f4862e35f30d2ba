"""From a task's fitted runs to its maps and depth profiles, for any analysis that has a GLM."""

from collections.abc import Sequence

from bids_stereo.core.recipe import Glm
from bids_stereo.steps import glm, laminar
from bids_stereo.workflows.analyses.contract import Context, Task
from bids_stereo.workflows.preprocessing import series_gb


def build_maps(
    context: Context, task: Task, fits: Sequence[glm.FittedRun], settings: Glm | None = None
) -> None:
    graph, structure, depth, plan = (
        context.graph,
        context.structure,
        context.recipe.depth,
        task.plan,
    )
    entities, data_gb = plan.entities, series_gb(plan.runs[0].series, 1)
    maps = graph.step(glm.fit_task, entities, data_gb=data_gb)(
        entities=entities,
        label=plan.label,
        fits=fits,
        slab=task.slab,
        settings=settings or context.recipe.glm,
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
