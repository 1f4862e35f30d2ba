"""The graph from anatomical scans and hand-made inputs to surfaces, depth and regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_stereo.core.recipe import Recipe
from bids_stereo.engines.freesurfer import recon
from bids_stereo.engines.registry import software
from bids_stereo.io.names import PREPROC_T1W
from bids_stereo.io.plan.model import AnatomyPlan, CortexPlan, ParticipantPlan, SurfaceLabels
from bids_stereo.steps import anatomy, layers, regions, segmentation, surfaces
from bids_stereo.steps.prf import atlas
from bids_stereo.steps.products import Layers, PreparedAnatomy, Surfaces
from bids_stereo.workflows.graph import Graph


@dataclass(frozen=True)
class Structure:
    """What is known of a participant's brain. None where the plan already rules it out."""

    t1w: Path | None = None
    surfaces: Surfaces | None = None  # may still turn out empty
    rim: Layers | None = None
    rim_file: Path | None = None
    spheres: Mapping[str, Path] = field(default_factory=dict)  # registered to fsaverage

    @property
    def meshes(self) -> Surfaces:
        return {} if self.surfaces is None else self.surfaces


def _surfaces(
    graph: Graph,
    plan: AnatomyPlan,
    given: CortexPlan,
    prepared: PreparedAnatomy,
    recipe: Recipe,
    seed: int,
) -> Surfaces | None:
    """Given surfaces go first, then a hand-made rim, then our own segmentation."""
    entities, t1w, volume_gb = plan.entities, prepared.t1w, plan.volume_gb
    if given.surfaces:
        return graph.step(surfaces.import_surfaces, entities, data_gb=8 * volume_gb, file=plan.t1w)(
            entities=entities, given=given.surfaces, fsnative_to_t1w=given.fsnative_to_t1w, t1w=t1w
        )
    if given.rim is not None:
        return graph.step(layers.mesh_rim, entities, data_gb=20 * volume_gb, file=given.rim)(
            entities=entities, rim=given.rim, t1w=t1w
        )
    if not recipe.segmentation.run:
        return None
    ours = graph.step(
        segmentation.segment_anatomy, entities, data_gb=30 * volume_gb, file=plan.t1w
    )(entities=entities, anatomy=prepared, seed=seed)
    voted = graph.step(
        segmentation.combine_segmentations, entities, data_gb=15 * volume_gb, file=plan.t1w
    )(
        entities=entities,
        ours=ours,
        anatomy=prepared,
        others=given.segmentations,
        corrections=given.corrections,
        settings=recipe.segmentation,
    )
    engine = recipe.engines.surfaces
    recon_all = engine == "freesurfer"
    data_gb = recon.memory_gb(volume_gb) if recon_all else 25 * volume_gb
    return graph.step(
        layers.mesh_segmentation, entities, data_gb=data_gb, threaded=recon_all, file=plan.t1w
    )(
        entities=entities,
        segmentation=voted,
        t1w=t1w,
        engine=engine,
        software=software("surfaces", engine),
    )


def build_structure(graph: Graph, plan: ParticipantPlan, recipe: Recipe, seed: int) -> Structure:
    given, model = plan.cortex, recipe.depth.model
    rim = None
    if given.rim is not None:
        own = {"sub": plan.label}
        rim = graph.step(layers.measure_rim, own, data_gb=1.0, file=given.rim)(
            entities=own, rim=given.rim, model=model
        )
    if plan.anatomy is None:
        return Structure(rim=rim, rim_file=given.rim)

    entities, volume_gb, file = plan.anatomy.entities, plan.anatomy.volume_gb, plan.anatomy.t1w
    prepared = graph.step(anatomy.prepare_anatomy, entities, data_gb=15 * volume_gb, file=file)(
        plan=plan.anatomy
    )
    graph.t1w_uri = f"bids::{PREPROC_T1W.path(entities)}"
    meshes = _surfaces(graph, plan.anatomy, given, prepared, recipe, seed)
    if meshes is None:
        return Structure(prepared.t1w)
    graph.step(layers.layer_anatomy, entities, data_gb=12 * volume_gb, file=file)(
        entities=entities,
        t1w=prepared.t1w,
        surfaces=meshes,
        rim=rim,
        rim_file=given.rim,
        model=model,
        samples=recipe.depth.samples,
    )
    return Structure(prepared.t1w, meshes, rim, given.rim, given.spheres)


def build_regions(
    graph: Graph,
    plan: ParticipantPlan,
    structure: Structure,
    proposed: Sequence[tuple[SurfaceLabels, ...]],
) -> regions.SurfaceRegions | None:
    """Regions on the surface: hand-made ones, or else those that can be inferred."""
    given = plan.cortex
    if plan.anatomy is None or structure.surfaces is None:
        return None
    entities = plan.anatomy.entities
    inferred = None
    if not (plan.regions or given.manual_labels):
        if not (proposed or given.freesurfer_labels or given.atlas):
            return None
        carried: tuple[SurfaceLabels, ...] = ()
        if given.atlas is not None:
            carried = graph.step(atlas.carry_atlas, entities, data_gb=0.3)(
                entities=entities,
                atlas=given.atlas,
                spheres=given.spheres,
                surfaces=structure.surfaces,
            )
        inferred = regions.InferredLabels(tuple(proposed), given.freesurfer_labels, carried)
    return graph.step(regions.trace_regions, entities, data_gb=0.5, file=plan.anatomy.t1w)(
        entities=entities,
        surfaces=structure.surfaces,
        masks=plan.regions,
        labels=given.manual_labels,
        inferred=inferred,
    )
