"""One participant's whole graph."""

from collections.abc import Iterator

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.plan.model import ParticipantPlan
from bids_stereo.steps import laminar, regions
from bids_stereo.steps.products import Patches
from bids_stereo.workflows.analyses import ANALYSES
from bids_stereo.workflows.analyses.contract import Context, Task
from bids_stereo.workflows.anatomy import Structure, build_structure
from bids_stereo.workflows.graph import Graph
from bids_stereo.workflows.preprocessing import PreparedSlab, Preprocessing, adopt, series_gb


def _patches(graph: Graph, prepared: PreparedSlab, structure: Structure) -> Patches:
    if structure.traced is not None:
        return structure.traced.patches
    if structure.surfaces is None:
        return {}
    entities = prepared.plan.entities
    return graph.step(regions.flatten_slab, entities, data_gb=0.6)(
        entities=entities, slab=prepared.slab, surfaces=structure.surfaces
    )


def _tasks(
    graph: Graph,
    plan: ParticipantPlan,
    prepared: PreparedSlab,
    structure: Structure,
    recipe: Recipe,
) -> Iterator[Task]:
    """A slab's tasks, with their regions and veins."""
    entities, slab, layers = prepared.plan.entities, prepared.slab, prepared.layers
    masks = graph.step(regions.place_regions, entities, data_gb=0.3)(
        entities=entities, slab=slab, masks=plan.regions, traced=structure.traced, layers=layers
    )
    patches = _patches(graph, prepared, structure)
    for task in prepared.plan.tasks:
        runs = [(run, prepared.runs[run.series.name]) for run in task.runs]
        veins = graph.step(laminar.mask_veins, task.entities, data_gb=0.2)(
            entities=task.entities,
            runs=[run for _, run in runs],
            slab=slab,
            layers=layers,
            regions=masks,
            settings=recipe.veins,
        )
        yield Task(task, slab, layers, masks, patches, veins, runs)


def build_participant(
    graph: Graph, plan: ParticipantPlan, recipe: Recipe, *, preprocessed: bool, seed: int
) -> None:
    structure = build_structure(graph, plan, recipe, seed)
    if preprocessed:
        slabs = [
            adopt(graph, grid, plan.run(grid.reference).series, structure, recipe)
            for grid in plan.grids
        ]
    else:
        preprocessing = Preprocessing(graph, plan, structure, recipe)
        slabs = [preprocessing.prepare(grid) for grid in plan.grids]
    tasks = [task for slab in slabs for task in _tasks(graph, plan, slab, structure, recipe)]

    if structure.surfaces is not None and recipe.depth.series:
        for own, run in (pair for task in tasks for pair in task.runs):
            series = own.series
            graph.step(laminar.sample_run, series.entities, data_gb=series_gb(series, 1.5) + 0.3)(
                run=run,
                surfaces=structure.surfaces,
                model=recipe.depth.model,
                samples=recipe.depth.samples,
            )
    context = Context(graph, recipe, seed, structure, tasks)
    for analysis in ANALYSES:
        analysis.build(context)
