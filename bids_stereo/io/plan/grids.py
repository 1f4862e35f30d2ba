"""Sorting runs into protocols, which share a grid, and into tasks, which are analysed together."""

import math
from collections import defaultdict

import numpy as np

from bids_stereo.core.errors import Problem
from bids_stereo.core.space import Grid, apply_affine
from bids_stereo.io.names import Entities, stem
from bids_stereo.io.plan.model import GridPlan, RunPlan, TaskPlan

MAX_TILT_DEG = 20.0
MIN_OVERLAP = 0.5


def covered_fraction(grid: Grid, by: Grid) -> float:
    """How much of ``grid``'s box lies inside that of ``by``, from 1,000 points."""
    fractions = (np.indices((10, 10, 10)).reshape(3, -1).T + 0.5) / 10
    voxels = by.to_voxels(apply_affine(grid.affine, fractions * grid.shape - 0.5))
    return float(((voxels >= -0.5) & (voxels <= np.array(by.shape) - 0.5)).all(axis=1).mean())


def same_protocol(one: Grid, other: Grid) -> bool:
    """The same slab, perhaps repositioned or stored with its axes flipped or swapped."""
    axes, other_axes = one.affine[:3, :3] / one.voxel_mm, other.affine[:3, :3] / other.voxel_mm
    cosines = np.abs(axes.T @ other_axes)
    order = cosines.argmax(axis=1)
    return bool(
        cosines.max(axis=1).min() >= math.cos(math.radians(MAX_TILT_DEG))
        and one.shape == tuple(other.shape[axis] for axis in order)
        and np.allclose(one.voxel_mm, other.voxel_mm[order], rtol=0.01)
        and covered_fraction(other, one) >= MIN_OVERLAP
    )


def _protocols(runs: list[RunPlan], exact: bool) -> list[list[RunPlan]]:
    alike = Grid.matches if exact else same_protocol
    protocols: list[list[RunPlan]] = []
    for run in runs:
        for protocol in protocols:
            first = protocol[0].series
            same_chunk = first.entities.get("chunk") == run.series.entities.get("chunk")
            if same_chunk and alike(first.grid, run.series.grid):
                protocol.append(run)
                break
        else:
            protocols.append([run])
    return protocols


def _distinctions(protocols: list[list[RunPlan]]) -> list[Entities]:
    """For each protocol, an entity of its runs that tells it from the others; else a number."""
    if len(protocols) == 1:
        return [{}]
    for key in ("acq", "chunk", "rec", "ce", "task", "dir"):
        labels = [{run.series.entities.get(key, "") for run in runs} for runs in protocols]
        if all(len(own) == 1 for own in labels) and len(set().union(*labels)) == len(protocols):
            return [{key: label} if label else {} for (label,) in labels]
    return [{"chunk": str(number)} for number in range(1, len(protocols) + 1)]


def _tasks(runs: list[RunPlan], grid_entities: Entities) -> list[tuple[Entities, list[RunPlan]]]:
    """Runs are pooled over run- and dir- alone: two reconstructions of one run are not two runs."""
    groups = defaultdict(list)
    for run in runs:
        shared = {k: v for k, v in run.series.entities.items() if k not in ("run", "dir")}
        groups[tuple(sorted({**shared, **grid_entities}.items()))].append(run)
    return [(dict(pairs), members) for pairs, members in groups.items()]


def _label(entities: Entities, session_tasks: list[Entities]) -> str:
    twins = [other for other in session_tasks if other["task"] == entities["task"]]
    telling = {k: v for k, v in entities.items() if any(twin.get(k) != v for twin in twins)}
    return "_".join(filter(None, (entities["task"], stem(telling))))


def _session_grids(runs: list[RunPlan], exact: bool) -> list[GridPlan]:
    session = {k: v for k, v in runs[0].series.entities.items() if k in ("sub", "ses")}
    protocols = _protocols(runs, exact)
    names = [{**session, **distinction} for distinction in _distinctions(protocols)]
    tasks = [_tasks(members, name) for members, name in zip(protocols, names, strict=True)]
    everyone = [entities for own in tasks for entities, _ in own]
    references = [next((r for r in own if r.fieldmap), own[0]).series.name for own in protocols]
    return [
        GridPlan(
            entities=name,
            reference=reference,
            world=references[0],
            tasks=tuple(TaskPlan(task, _label(task, everyone), tuple(runs)) for task, runs in own),
        )
        for name, reference, own in zip(names, references, tasks, strict=True)
    ]


def plan_grids(runs: list[RunPlan], exact: bool) -> tuple[GridPlan, ...]:
    """Group a participant's runs. With ``exact``, nothing is resampled, so grids must match."""
    sessions = defaultdict(list)
    for run in runs:
        sessions[run.series.entities.get("ses")].append(run)
    return tuple(grid for members in sessions.values() for grid in _session_grids(members, exact))


def split_tasks(grids: tuple[GridPlan, ...]) -> list[Problem]:
    """A warning for each run that would be analysed with another, were they on one grid."""
    firsts: dict[str, RunPlan] = {}
    problems = []
    for task in (task for grid in grids for task in grid.tasks):
        run = task.runs[0]
        shared = {k: v for k, v in run.series.entities.items() if k not in ("run", "dir")}
        first = firsts.setdefault(stem(shared), run)
        if first is not run:
            apart_mm = np.linalg.norm(run.series.grid.center_mm - first.series.grid.center_mm)
            cause = (
                f"This run is on another grid than {first.series.file.name} (their centres are "
                f"{apart_mm:.2f} mm apart), so it is analysed apart, as the task {task.label}."
            )
            remedy = "To pool series given as --preprocessed, resample them to one grid first."
            problems.append(Problem(str(run.series.file), cause, remedy))
    return problems
