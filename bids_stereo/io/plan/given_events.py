"""A run's events: its own file's, or else those that the recipe gives it."""

from pathlib import Path

import numpy as np

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import GivenEvents
from bids_stereo.io.events import check_units, read_events
from bids_stereo.io.plan.index import File, Index, rule_matches, same_label


def of_other_task(index: Index, run: File) -> list[File]:
    """The events files beside a run that are named as it is, but for the task."""
    own = run.without("task", "part", "echo")
    return [
        file
        for file in index.all_files(run.entities.get("sub", ""))
        if (file.suffix, file.extension) == ("events", ".tsv")
        and file.relative.parent == run.relative.parent
        and file.entities.get("task") != run.entities.get("task")
        and file.without("task").keys() == own.keys()
        and all(same_label(key, label, file.entities[key]) for key, label in own.items())
        and not index.exclusion(file)
    ]


def events_rule(index: Index, run: File) -> GivenEvents | None:
    """The last rule that has events for a run without a file of its own."""
    rules = (
        rule
        for rule in reversed(index.recipe.events)
        if rule_matches(rule, run.relative)
        and not index.inherited(run, "events", ".tsv")
        and (rule.onsets_s or of_other_task(index, run))
    )
    return next(rules, None)


def borrowed(index: Index, run: File) -> list[File]:
    """The files of another task's name that the recipe takes for this run's."""
    rule = events_rule(index, run)
    return of_other_task(index, run) if rule and rule.other_task else []


def _listed(rule: GivenEvents, run: File, run_s: float) -> tuple[Events, list[Problem]]:
    try:
        check_units(run.path, np.array(rule.onsets_s), np.array(rule.durations_s), run_s)
    except StereoError as error:
        cause = f"The recipe's [[events]] do not fit this run. {error.problem.cause}"
        raise StereoError(run.path, cause, error.problem.remedy) from error
    rows = zip(rule.onsets_s, rule.durations_s, rule.trial_types, strict=True)
    onsets_s, durations_s, types = zip(*(row for row in rows if row[0] < run_s), strict=True)
    notes = []
    if late := len(rule.onsets_s) - len(onsets_s):
        cause = f"{late} of the recipe's events start after the run's end and are left out."
        notes.append(run.warning(cause, "Check that the [[events]] belong to this run."))
    return Events(onsets_s, durations_s, {"trial_type": types}), notes


def events_file(index: Index, run: File) -> Path | None:
    if table := index.nearest(run, "events", ".tsv"):
        return table.path
    others = borrowed(index, run)
    if len(others) > 1:
        cause = f"{' and '.join(other.name for other in others)} could both be this run's events."
        raise StereoError(run.path, cause, "[[exclude]] one, or give the run a file of its own.")
    return others[0].path if others else None


def plan_events(
    index: Index, run: File, table: Path | None, run_s: float
) -> tuple[Events | None, list[Problem]]:
    """``table`` is the run's ``events_file``."""
    if table:
        return read_events(table, run_s)
    rule = events_rule(index, run)
    return _listed(rule, run, run_s) if rule else (None, [])
