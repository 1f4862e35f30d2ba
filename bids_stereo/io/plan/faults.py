"""Faults that show only when a file is compared with the rest of the data set."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.io.images import read_header
from bids_stereo.io.plan.bold_files import is_selected, looks_like_bold
from bids_stereo.io.plan.given_events import borrowed, of_other_task
from bids_stereo.io.plan.index import File, Index, rule_matches
from bids_stereo.io.plan.metadata import Metadata
from bids_stereo.io.plan.model import RunPlan, Selection
from bids_stereo.io.plan.selection import Filters

_MAPPING = re.compile(r"prf|retinotop|retmap|^(ret|retino|bars?|wedges?|rings?)[0-9]*$")
_LEAST_DOUBLED = 4  # two volumes beside one are too usual to mean anything


@lru_cache(maxsize=1)
def _tasks_with_events(index: Index) -> set[str | None]:
    tables = (f for f in index.every_file() if (f.suffix, f.extension) == ("events", ".tsv"))
    return {table.entities.get("task") for table in tables}


def missing_stimulus(index: Index, run: RunPlan, tasks_with_events: set[str]) -> list[Problem]:
    """``tasks_with_events`` are the participant's own."""
    if run.events_file or run.events:
        return []
    task, file = run.series.entities["task"], str(run.series.file)
    if task in tasks_with_events or (not run.apertures and task in _tasks_with_events(index)):
        cause = "The run has no events file, although other runs of its task have."
        remedy = "Add one, named like the run and ending in _events.tsv, or [[events]] to a recipe."
        return [Problem(file, cause, remedy)]
    if not run.apertures and _MAPPING.search(task.lower()):
        cause = "The task is named like a mapping task, but the run has no apertures and no events."
        remedy = f"Add stimuli/task-{task}_apertures.nii.gz, or a [[stimulus]] to the recipe."
        return [Problem(file, cause, remedy)]
    return []


def stray_events(index: Index, label: str, selection: Selection, filters: Filters) -> list[Problem]:
    """Events files that belong to no run, which usually means a slip in a name."""
    files = index.all_files(label)
    used: set[File] = set()
    swapped: set[File] = set()
    for run in filter(looks_like_bold, files):
        own = [table for rank in index.inherited(run, "events", ".tsv") for table in rank]
        used.update(own or borrowed(index, run))
        swapped.update(() if own else of_other_task(index, run))
    stray = "This events file belongs to no run."
    advice = {
        False: (stray, "Name it as its run, with _events.tsv."),
        True: (
            f"{stray} A run without events differs from it in the task alone, so the task labels "
            "may be swapped.",
            "Correct the wrong name, or set other_task in the recipe's [[events]].",
        ),
    }
    return [
        file.warning(*advice[file in swapped])
        for file in files
        if file.suffix.lower() in ("events", "event")
        and file.extension != ".json"
        and file.datatype == "func"
        and file not in used
        and is_selected(file, selection, filters)
        and not index.exclusion(file)
    ]


@lru_cache(maxsize=1)
def _doubled(index: Index) -> dict[Path, int]:
    """The volumes of each reversed scan that has twice as many as is usual for its protocol."""
    protocols: dict[object, dict[Path, int]] = defaultdict(dict)
    for file in index.every_file():
        if file.suffix == "epi" and file.is_image:
            with suppress(StereoError):  # the fault is named when the field map is read
                header = read_header(file.path)
                protocol = file.entities.get("acq"), file.entities.get("dir"), header.grid.shape
                protocols[protocol][file.path] = header.volumes
    doubled = {}
    for lengths in protocols.values():
        counts = Counter(lengths.values())
        for path, volumes in lengths.items():
            if volumes >= _LEAST_DOUBLED and not volumes % 2 and counts[volumes // 2]:
                doubled[path] = volumes
    return doubled


def is_interleaved(index: Index, file: File) -> bool:
    return any(rule_matches(rule, file.relative) for rule in index.recipe.interleaved)


def interleaving(index: Index, scan: Metadata) -> list[Problem]:
    """Warn of a reversed scan whose length or sidecar suggests phase volumes among its own."""
    file = scan.file
    if file.suffix != "epi" or is_interleaved(index, file):
        return []
    kinds = set(re.findall(r"[A-Z]+", str(scan.get("ImageType")).upper()))
    if volumes := _doubled(index).get(file.path):
        sign = f"has {volumes} volumes, twice as many as others of its protocol"
    elif kinds & {"M", "MAGNITUDE"} and kinds & {"P", "PHASE"}:
        sign = "has both kinds of image in its ImageType"
    else:
        return []
    cause = f"The field map {sign}: magnitude and phase may be interleaved."
    return [file.warning(cause, "If they are, name it under [[interleaved]] in the recipe.")]
