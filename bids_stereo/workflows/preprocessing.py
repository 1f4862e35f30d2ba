"""The graph from raw runs to series on their slab."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bids_stereo.core.recipe import Recipe
from bids_stereo.engines.registry import COREG, software
from bids_stereo.io.plan.model import (
    EpiScan,
    FieldMapPlan,
    GridPlan,
    ParticipantPlan,
    PhaseDifference,
    ReversedScans,
    RunPlan,
    Series,
)
from bids_stereo.steps import (
    alignment,
    coregistration,
    distortion,
    layers,
    motion,
    old_confounds,
    quality,
    resampling,
    slab,
)
from bids_stereo.steps.alignment import Alignment
from bids_stereo.steps.distortion import Field, RunReference
from bids_stereo.steps.products import Layers, PreprocessedRun, Slab
from bids_stereo.workflows.anatomy import Structure
from bids_stereo.workflows.graph import Graph

REGISTRATION_GB = 0.7


@dataclass(frozen=True)
class PreparedSlab:
    plan: GridPlan
    slab: Slab
    layers: Layers
    runs: Mapping[str, PreprocessedRun]  # by name


def series_gb(series: Series, copies: float) -> float:
    """The memory of so many float32 copies of a run, with some volumes to work in."""
    return series.grid.size * (copies * series.volumes + 40) * 4 / 2**30


def _space(structure: Structure) -> dict[str, str]:
    return {} if structure.t1w is None else {"space": "T1w"}


def _layers(
    graph: Graph, grid: GridPlan, own: Slab, structure: Structure, recipe: Recipe
) -> Layers:
    if structure.surfaces is None and structure.rim is None:
        return Layers()
    return graph.step(layers.layer_slab, grid.entities, data_gb=0.6)(
        entities=grid.entities,
        slab=own,
        surfaces=structure.meshes,
        rim=structure.rim,
        rim_file=structure.rim_file,
        model=recipe.depth.model,
    )


def adopt(
    graph: Graph, grid: GridPlan, first: Series, structure: Structure, recipe: Recipe
) -> PreparedSlab:
    """Take series that are already corrected and aligned; ``first`` is the grid's reference."""
    own = graph.step(slab.adopt_slab, grid.entities, data_gb=series_gb(first, 1), file=first.file)(
        entities=grid.entities, series=first, space=_space(structure)
    )
    depth = _layers(graph, grid, own, structure, recipe)
    runs = {}
    for run in grid.runs:
        series, confounds = run.series, run.confounds_file
        if confounds and run.confound_aliases:
            confounds = graph.step(old_confounds.name_confounds, series.entities, file=confounds)(
                file=confounds, aliases=run.confound_aliases
            )
        runs[series.name] = graph.step(
            quality.adopt_run, series.entities, data_gb=series_gb(series, 2), file=series.file
        )(
            series=series,
            start_s=run.start_s,
            non_steady=recipe.preprocessing.non_steady_volumes,
            given_confounds=confounds,
            slab=own,
            tissues=depth.tissues,
        )
    return PreparedSlab(grid, own, depth, runs)


class Preprocessing:
    """Builds one slab at a time. Estimates that several runs need are added once."""

    def __init__(self, graph: Graph, plan: ParticipantPlan, structure: Structure, recipe: Recipe):
        self.graph, self.plan, self.structure, self.recipe = graph, plan, structure, recipe
        self.engines = recipe.engines
        # As an argument of its step, a changed version makes the step run again.
        self.software = {step: software(step, name) for step, name in recipe.engines}
        self.fields: dict[tuple[tuple[str, str], ...], Field] = {}
        self.motion = cache(self._motion)
        self.reference = cache(self._reference)

    def _motion(self, name: str) -> motion.RunMotion:
        series = self.plan.run(name).series
        return self.graph.step(
            motion.estimate_motion,
            series.entities,
            data_gb=series_gb(series, 1.5),
            threaded=True,
            file=series.file,
        )(
            series=series,
            non_steady=self.recipe.preprocessing.non_steady_volumes,
            engine=self.engines.motion,
            software=self.software["motion"],
        )

    def _field(self, plan: FieldMapPlan, data_gb: float) -> Field:
        graph, engine = self.graph, self.engines.distortion
        version = self.software["distortion"]
        if isinstance(plan, ReversedScans):
            partner = None
            if plan.partner is not None and (encoding := self.plan.run(plan.partner).encoding):
                partner = EpiScan(self.motion(plan.partner).reference, encoding)
            return graph.step(
                distortion.field_from_reversed,
                plan.entities,
                data_gb=data_gb,
                threaded=engine != "builtin",
                file=plan.scans[0].file,
            )(plan=plan, partner=partner, engine=engine, software=version)
        if isinstance(plan, PhaseDifference):
            return graph.step(
                distortion.field_from_phase, plan.entities, data_gb=data_gb, file=plan.phases[0]
            )(plan=plan, engine=engine, software=version)
        return graph.step(
            distortion.field_from_map, plan.entities, data_gb=data_gb, file=plan.file
        )(plan=plan)

    def _reference(self, name: str) -> RunReference:
        run = self.plan.run(name)
        series, plan = run.series, run.fieldmap
        image = self.motion(series.name).reference
        if plan is None or run.encoding is None:
            return RunReference(image, None)
        key = tuple(plan.entities.items())
        if key not in self.fields:
            self.fields[key] = self._field(plan, series_gb(series, 0) * 4)
        return self.graph.step(
            distortion.place_field,
            series.entities,
            data_gb=series_gb(series, 0) * 2,
            file=series.file,
        )(
            entities=series.entities,
            reference=image,
            encoding=run.encoding,
            field=self.fields[key],
            same_contrast=isinstance(plan, ReversedScans) and plan.partner is not None,
        )

    def _align(self, series: Series, target: Path, same_protocol: bool) -> Alignment:
        return self.graph.step(
            alignment.align_runs,
            series.entities,
            data_gb=series_gb(series, 0) * 2,
            file=series.file,
        )(
            entities=series.entities,
            image=self.reference(series.name).image,
            target=target,
            same_protocol=same_protocol,
        )

    def _to_world(self, grid: GridPlan) -> Alignment:
        """The world is the T1w's; without one, that of the session's first reference run."""
        run = self.plan.run(grid.reference)
        series, image = run.series, self.reference(grid.reference).image
        if self.structure.t1w is None:
            if grid.world == grid.reference:
                return Alignment.identity()
            return self._align(series, self.reference(grid.world).image, False)
        return self.graph.step(
            coregistration.register_to_anatomy,
            grid.entities,
            data_gb=REGISTRATION_GB,
            threaded=self.engines.coreg != "builtin",
            file=series.file,
        )(
            entities=grid.entities,
            image=image,
            uncorrected=self.motion(series.name).reference if run.fieldmap else None,
            t1w=self.structure.t1w,
            surfaces=self.structure.meshes,
            bridge=grid.bridge,
            manual=grid.manual_transform,
            settings=self.recipe.registration,
            engine=self.engines.coreg,
            software=self.software["coreg"],
        )

    def _registration(self) -> dict[str, object] | None:
        if self.structure.t1w is None:
            return None
        name = self.engines.coreg
        return COREG[name].method.sidecar(name, self.software["coreg"])

    def prepare(self, grid: GridPlan) -> PreparedSlab:
        first = self.plan.run(grid.reference).series
        image, to_world = self.reference(grid.reference).image, self._to_world(grid)
        own = self.graph.step(
            slab.define_slab, grid.entities, data_gb=series_gb(first, 0), file=first.file
        )(entities=grid.entities, reference=image, to_world=to_world, space=_space(self.structure))
        depth = _layers(self.graph, grid, own, self.structure, self.recipe)
        runs = {}
        for run in grid.runs:
            is_first = run.series is first
            to_first = Alignment.identity() if is_first else self._align(run.series, image, True)
            runs[run.series.name] = self._resample(run, to_first, to_world, own, depth)
        return PreparedSlab(grid, own, depth, runs)

    def _resample(
        self, run: RunPlan, to_reference: Alignment, to_world: Alignment, own: Slab, depth: Layers
    ) -> PreprocessedRun:
        series, moved = run.series, self.motion(run.series.name)
        bold = self.graph.step(
            resampling.resample_run,
            series.entities,
            data_gb=series_gb(series, 2),
            threaded=True,
            file=series.file,
        )(
            series=series,
            slice_timing=run.slice_timing,
            start_s=run.start_s,
            motion=moved,
            field_hz=self.reference(series.name).field_hz,
            encoding=run.encoding,
            to_reference=to_reference,
            to_world=to_world,
            slab=own,
            engine=self.engines.resample,
            software=self.software["resample"],
            registration=self._registration(),
        )
        return self.graph.step(
            quality.assess_run, series.entities, data_gb=series_gb(series, 2), file=series.file
        )(
            series=series,
            bold=bold,
            start_s=run.start_s,
            motion=moved,
            slab=own,
            tissues=depth.tissues,
        )
