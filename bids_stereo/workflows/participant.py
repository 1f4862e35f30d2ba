"""One participant's whole graph."""

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.plan.model import ParticipantPlan
from bids_stereo.steps import anatomy, slab
from bids_stereo.workflows.analyses import ANALYSES
from bids_stereo.workflows.analyses.contract import Context, Task
from bids_stereo.workflows.graph import Graph
from bids_stereo.workflows.preprocessing import Preprocessing, adopt


def build_participant(
    graph: Graph, plan: ParticipantPlan, recipe: Recipe, *, preprocessed: bool, seed: int
) -> None:
    t1w = None
    if plan.anatomy is not None:
        t1w = graph.step(
            anatomy.prepare_anatomy, plan.anatomy.entities, data_gb=0.3, file=plan.anatomy.t1w
        )(plan=plan.anatomy).t1w
    if preprocessed:
        slabs = [adopt(graph, g, plan.run(g.reference).series, t1w, recipe) for g in plan.grids]
    else:
        preprocessing = Preprocessing(graph, plan, t1w, recipe)
        slabs = [preprocessing.prepare(grid) for grid in plan.grids]

    tasks = []
    for prepared in slabs:
        entities = prepared.plan.entities
        regions = graph.step(slab.place_regions, entities, data_gb=0.3)(
            entities=entities, slab=prepared.slab, regions=plan.regions
        )
        for task in prepared.plan.tasks:
            runs = [(run, prepared.runs[run.series.name]) for run in task.runs]
            tasks.append(Task(task, prepared.slab, regions, runs))
    context = Context(graph, recipe, seed, tasks)
    for analysis in ANALYSES:
        analysis.build(context)
