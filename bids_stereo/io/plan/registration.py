"""What helps to place a slab on the anatomy: a hand-made registration, or a whole-brain EPI."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.space import Grid
from bids_stereo.io.images import read_header
from bids_stereo.io.names import Entities, parse_entities
from bids_stereo.io.plan.bold_files import looks_like_bold
from bids_stereo.io.plan.grids import covered_fraction
from bids_stereo.io.plan.index import File, Index, same_label
from bids_stereo.io.plan.manual import unused
from bids_stereo.io.plan.model import GridPlan, ParticipantPlan

_BRIDGE_KINDS = ("sbref", "bold", "epi")
_LEAST_BRIDGE_RATIO = 2.0
# Not all of it: a coronal slab's box is taller than a stack of axial slices through the brain.
_LEAST_CONTAINED = 2 / 3
_NOT_OF_A_RUN = ("from", "to", "mode", "desc", "part", "echo")


def _names_run(transform: Path, run: Entities) -> bool:
    own = parse_entities(transform.name)
    keys = {*own, *run}.difference(_NOT_OF_A_RUN)
    return all(same_label(key, own.get(key), run.get(key)) for key in keys)


def with_transforms(index: Index, plan: ParticipantPlan, files: Sequence[Path]) -> ParticipantPlan:
    """Make the first run of each grid that has a hand-made registration its reference."""
    grids, problems, references = [], [], {}
    for grid in plan.grids:
        runs = sorted(grid.runs, key=lambda run: run.series.name != grid.reference)
        own = [(r.series.name, f) for r in runs for f in files if _names_run(f, r.series.entities)]
        if grid.preprocessed:
            problems += [unused(file, "the runs are already aligned") for _, file in own]
        elif own:
            (name, file), *others = own
            reason = f"its grid is placed by {file.name}, and the other runs follow that run"
            problems += [unused(other, reason, "Keep one for each grid.") for _, other in others]
            references[grid.reference] = name
            grid = replace(grid, reference=name, manual_transform=file)
        grids.append(grid)
    problems += _without_run(index, plan, files)
    grids = [replace(grid, world=references.get(grid.world, grid.world)) for grid in grids]
    return replace(plan, grids=tuple(grids), problems=(*plan.problems, *problems))


def _without_run(index: Index, plan: ParticipantPlan, files: Sequence[Path]) -> list[Problem]:
    """Registrations of runs that are merely not selected go unmentioned."""
    known = [file.entities for file in index.all_files(plan.label) if looks_like_bold(file)]
    problems = []
    for file in files:
        if any(_names_run(file, run.entities) for run in plan.skipped):
            problems.append(unused(file, "its run is left out", "Register another run instead."))
        elif not any(_names_run(file, run) for run in known):
            remedy = "Begin its name as that of the run's BOLD file."
            problems.append(unused(file, "it belongs to no run", remedy))
    return problems


def _volume_mm3(grid: Grid) -> float:
    return float(grid.size * np.prod(grid.voxel_mm))


def _bridge(plan: GridPlan, slab: Grid, epis: dict[File, Grid]) -> Path | None:
    """Of the session's wide EPIs, one that holds most of the slab; an sbref goes before a run."""
    shares = {
        file: covered_fraction(slab, grid)
        for file, grid in epis.items()
        if file.session == plan.entities.get("ses")
        and _volume_mm3(grid) >= _LEAST_BRIDGE_RATIO * _volume_mm3(slab) * (1 - 1e-6)
    }
    wide = [file for file, share in shares.items() if share >= _LEAST_CONTAINED]
    wide.sort(key=lambda file: (-round(shares[file], 1), _BRIDGE_KINDS.index(file.suffix)))
    return wide[0].path if wide else None


def with_bridges(index: Index, plan: ParticipantPlan) -> ParticipantPlan:
    """Give each grid a whole-brain EPI to register through, where its session has one."""
    epis = {}
    for file in (*index.images(plan.label, "func"), *index.images(plan.label, "fmap")):
        if file.suffix in _BRIDGE_KINDS and file.is_magnitude:
            with suppress(StereoError):  # where such a file is needed, its fault is told there
                epis[file] = read_header(file.path).grid
    grids = (
        grid
        if grid.preprocessed
        else replace(grid, bridge=_bridge(grid, plan.run(grid.reference).series.grid, epis))
        for grid in plan.grids
    )
    return replace(plan, grids=tuple(grids))
