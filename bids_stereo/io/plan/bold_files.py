"""Which of a participant's files are BOLD runs, judged by their names."""

import re
from collections import defaultdict

from bids_stereo.core.errors import ExitCode, Problem
from bids_stereo.io.names import natural_key, stem
from bids_stereo.io.plan.index import DERIVATIVE_KEYS, File, Index
from bids_stereo.io.plan.model import Selection, SkippedRun
from bids_stereo.io.plan.selection import Filters

_RAW_KEYS = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
_ASIDE = {
    "sbref": "Single-band references are set aside, but for a whole-brain one to register through",
    "noRF": "Noise scans (noRF) are set aside",
    "phase": "Phase, real and imaginary images are set aside; the magnitude is used",
}


def run_entities(file: File) -> dict[str, str]:
    """The entities that name a run's outputs."""
    return file.without("part", "echo", *DERIVATIVE_KEYS)


def skip(file: File, cause: str, remedy: str, code: ExitCode = ExitCode.DONE) -> SkippedRun:
    return SkippedRun(
        file.path, run_entities(file), (Problem(str(file.path), cause, remedy, code),)
    )


def looks_like_bold(file: File) -> bool:
    return bool(re.search(r"_(bold|cbv)(?![a-z]).*\.nii(\.gz)?$", file.name, re.IGNORECASE))


def is_selected(file: File, selection: Selection, filters: Filters) -> bool:
    return (
        (not selection.sessions or file.session in selection.sessions)
        and (not selection.tasks or file.entities.get("task") in selection.tasks)
        and filters.keeps("bold", file)
    )


def _name_fault(file: File, selection: Selection) -> str | None:
    """What is wrong with a name. Without validation, only what outputs could not be named from."""
    entities = file.entities
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    if file.suffix not in ("bold", "cbv") or not file.is_image:
        return "it must end in _bold.nii or _bold.nii.gz"
    if list(file.relative.parts[:-1]) != [*levels, "func"]:
        return "it must lie in the func folder of the participant and session in its name"
    if "task" not in entities:
        return "it has no task-<label>"
    if not all(re.fullmatch(r"[A-Za-z0-9+-]+", label) for label in entities.values()):
        return "labels may hold only letters and digits"
    if not selection.preprocessed and entities.keys() & DERIVATIVE_KEYS:
        return "it is named as a derivative, which needs --preprocessed"
    if not selection.validate:
        return None
    in_order = "_".join(f"{key}-{entities[key]}" for key in _RAW_KEYS if key in entities)
    rest = "".join(f"_{key}-{entities[key]}" for key in entities if key in DERIVATIVE_KEYS)
    # BIDS puts chunk after space; our own outputs have it before.
    chunk_last = re.sub(r"(_chunk-[^_]+)(_space-[^_]+)", r"\2\1", in_order + rest)
    if file.name.removesuffix(f"_{file.suffix}{file.extension}") not in (
        in_order + rest,
        chunk_last,
    ):
        return f"its entities must be among {', '.join(_RAW_KEYS)}, in that order"
    if any("-" in label for label in entities.values()) or not entities.get("run", "1").isdigit():
        return "labels may hold only letters and digits, and run only digits"
    return None


def _left_out(index: Index, file: File, selection: Selection) -> SkippedRun | None:
    if rule := index.exclusion(file):
        return skip(file, "The recipe excludes this run.", rule.reason)
    if fault := _name_fault(file, selection):
        cause = f"This looks like a BOLD run, but is left out as not valid BIDS: {fault}."
        return skip(file, cause, "Rename or move it.")
    if file.suffix == "cbv":
        return skip(file, "VASO (cbv) is not supported, and is left out.", "")
    return None


def space_of(file: File) -> str | None:
    """The template that a derivative lies in; None for the participant's own world."""
    space = file.entities.get("space")
    return None if space in ("T1w", "anat", "orig", "boldref", "func", "scanner") else space


def _preference(file: File) -> tuple[object, ...]:
    """Among derivatives of one run: the T1w's space, then no space, then templates by name."""
    space, desc = file.entities.get("space"), file.entities.get("desc")
    return (
        desc not in ("preproc", None),
        space not in ("T1w", "anat"),
        space_of(file) or "",
        desc is None,
        natural_key(file.entities.get("res", "")),
    )


def _one_file_a_run(files: list[File]) -> tuple[list[File], list[SkippedRun]]:
    versions = defaultdict(list)
    for file in files:
        versions[stem(run_entities(file))].append(file)
    space = space_of(min(files, key=_preference)) if files else None
    chosen, skipped = [], []
    for group in versions.values():
        best = min(map(_preference, group))
        rivals = [file for file in group if _preference(file) == best]
        cause = "Another version of this run is used."
        remedy = "To use this one, select it with --bids-filter-file."
        skipped += [skip(file, cause, remedy) for file in group if file not in rivals]
        if len({file.entities.get("echo") for file in rivals}) > 1:
            cause = "Multi-echo runs are not supported, and echoes are not separate runs."
            remedy = "Combine the echoes first, or select one with --bids-filter-file."
            skipped += [skip(file, cause, remedy, ExitCode.BAD_DATA) for file in rivals]
        elif len(rivals) > 1:
            cause = "Several files hold this run."
            remedy = "Remove all but one, or [[exclude]] them in the recipe."
            skipped += [skip(file, cause, remedy, ExitCode.BAD_DATA) for file in rivals]
        elif space_of(rivals[0]) != space:
            cause = "This run is in another space than the participant's others, and is left out."
            skipped.append(skip(rivals[0], cause, "Give all runs in one space."))
        else:
            chosen.append(rivals[0])
    return chosen, skipped


def find_runs(
    index: Index, label: str, selection: Selection, filters: Filters
) -> tuple[list[File], list[SkippedRun], list[Problem]]:
    """The selected BOLD files to plan, those left out by name, and notes on their companions."""
    usable, skipped = [], []
    aside = defaultdict(list)
    for file in index.all_files(label):
        if not is_selected(file, selection, filters):
            continue
        if file.is_image and file.datatype == "func" and file.suffix in _ASIDE:
            aside[file.suffix].append(file)
        elif looks_like_bold(file) and not file.is_magnitude:
            aside["phase"].append(file)
        elif looks_like_bold(file):
            if left_out := _left_out(index, file, selection):
                skipped.append(left_out)
            else:
                usable.append(file)
    chosen, rivals = _one_file_a_run(usable)
    folder = str(index.root / f"sub-{label}")
    notes = [
        Problem(folder, f"{_ASIDE[kind]} ({len(files)} file{'s' * (len(files) > 1)}).", "")
        for kind, files in aside.items()
    ]
    return chosen, skipped + rivals, notes
