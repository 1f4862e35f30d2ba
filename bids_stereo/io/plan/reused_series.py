"""Which sessions are analysed from fMRIPrep's series, and why the others are not."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.io.images import read_header
from bids_stereo.io.plan.bold_files import run_entities
from bids_stereo.io.plan.index import File, Index, same_label
from bids_stereo.io.plan.model import RunPlan, SkippedRun
from bids_stereo.io.plan.reused import Derivative, preprocessed_t1ws
from bids_stereo.io.plan.reused_run import Made, noise_volumes, plan_reused_run
from bids_stereo.io.plan.runs import plan_run

_T1W_SPACES = ("T1w", "anat")
_MAKE = "Run fMRIPrep with --output-spaces T1w and --level full."
_LEAVE_OUT = "Run fMRIPrep on it, or leave it out with --bids-filter-file or [[exclude]]."


@dataclass
class Reuse:
    runs: list[RunPlan] = field(default_factory=list)
    skipped: list[SkippedRun] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    replaced: set[Path] = field(default_factory=set)  # the raw files that need no plan of their own


def _same_run(one: File, other: File) -> bool:
    """Some versions of fMRIPrep write run-01 as run-1."""
    ours, theirs = (run_entities(file) for file in (one, other))
    keys = {*ours, *theirs} - {"from", "to", "mode", "hemi", "label"}
    return all(same_label(key, ours.get(key), theirs.get(key)) for key in keys)


def _volumes(file: File) -> int | None:
    with suppress(StereoError):  # if the file is needed, its fault is told where it is planned
        return read_header(file.path).volumes
    return None


def _absence(run: File, own: Sequence[File]) -> StereoError:
    """Why none of fMRIPrep's files of a run will serve."""
    series = [file for file in own if file.suffix == "bold" and file.extension != ".json"]
    if spaces := sorted({file.entities.get("space", "its own space") for file in series}):
        cause = f"has no desc-preproc volumes in space-T1w, only series in {', '.join(spaces)}"
    elif any(file.suffix == "xfm" for file in own):
        cause = "has transforms but no series, as after --level minimal or resampling"
    else:
        return StereoError(run.path, "has no preprocessed series", _LEAVE_OUT)
    return StereoError(run.path, cause, _MAKE)


def _check_world(run: File, made: Made, derivative: Derivative) -> None:
    """A series lies on its session's T1w, else on the participant's. A folder may have none."""
    t1ws = preprocessed_t1ws(made.index, run.entities["sub"])
    nearest = [file for file in t1ws if file.session == run.session]
    nearest = nearest or [file for file in t1ws if file.session is None] or t1ws
    if others := [file for file in nearest if file.path != derivative.t1w.path]:
        cause = f"may be aligned to {others[0].path}, which is not the anatomy in use"
        remedy = "Select that T1w with --bids-filter-file or the order of --derivatives, or "
        raise StereoError(run.path, cause, f"{remedy}[[exclude]] it if it is a leftover.")


def _check_length(raw: Index, run: File, series: File) -> None:
    theirs, ours = _volumes(series), _volumes(run)
    if theirs and ours and theirs not in (ours, ours - noise_volumes(raw, run)):
        cause = f"has {ours} volumes and {series.path.name} {theirs}, so its events may not fit"
        raise StereoError(run.path, cause, "Run fMRIPrep on the run as it is now.")


def _find(raw: Index, run: File, derivative: Derivative) -> Made:
    """The run's series in the world of the anatomy. The error's cause completes "The run ..."."""
    seen: list[File] = []
    for index in (derivative.index, *derivative.others):
        files = index.all_files(run.entities["sub"])
        own = [file for file in files if file.datatype == "func" and _same_run(run, file)]
        seen += own
        found = [
            file
            for file in own
            if (file.suffix, file.entities.get("desc")) == ("bold", "preproc")
            and file.entities.get("space") in _T1W_SPACES
            and file.is_image
            and file.is_magnitude
        ]
        if not found:
            continue
        found = [file for file in found if not index.exclusion(file)]
        if not found:
            raise StereoError(run.path, "has a series that the recipe excludes", "")
        found = [file for file in found if "res" not in file.entities] or found
        if len(found) > 1:
            cause = f"has several series ({', '.join(file.path.name for file in found)})"
            raise StereoError(run.path, cause, "Remove or [[exclude]] all but one.")
        tables = (f for f in own if f.entities.get("desc") == "confounds" and f.extension == ".tsv")
        confounds = max(tables, key=lambda file: file.suffix == "timeseries", default=None)
        made = Made(index, found[0], confounds)
        _check_world(run, made, derivative)
        _check_length(raw, run, made.series)
        return made
    raise _absence(run, seen)


def _first_echoes(index: Index, label: str, skipped: Sequence[SkippedRun]) -> list[File]:
    """One file for each run that was refused for its echoes, which fMRIPrep combines."""
    refused = {run.file for run in skipped if any(problem.fatal for problem in run.problems)}
    firsts: list[File] = []
    for file in index.all_files(label):
        is_echo = file.path in refused and "echo" in file.entities
        if is_echo and not any(_same_run(file, first) for first in firsts):
            firsts.append(file)
    return firsts


def _left_out_anyway(raw: Index, run: File) -> bool:
    """As an aborted run is, which fMRIPrep passes over too."""
    planned = plan_run(raw, run, False)
    return isinstance(planned, SkippedRun) and not any(each.fatal for each in planned.problems)


def _not_reused(folder: Path, lacks: Sequence[Problem], runs: int) -> list[Problem]:
    by_cause = defaultdict(list)
    for lack in lacks:
        by_cause[lack.cause, lack.remedy].append(Path(lack.file).name)
    problems = []
    for (cause, remedy), names in by_cause.items():
        which = "each run" if len(names) == runs else " and ".join(names)
        said = (
            f"fMRIPrep's BOLD series are not reused, because {which} {cause}. These runs are all "
            "preprocessed from the raw images, and registered to the reused anatomy."
        )
        problems.append(Problem(str(folder), said, remedy))
    return problems


def _take(raw: Index, found: dict[File, Made], derivative: Derivative, reuse: Reuse) -> None:
    for run, made in found.items():
        planned = plan_reused_run(raw, run, made)
        if isinstance(planned, RunPlan):
            reuse.runs.append(planned)
        else:
            reuse.skipped.append(planned)
        own = raw.images(run.entities["sub"], "func")
        echoes = (file for file in own if "echo" in file.entities and _same_run(run, file))
        reuse.replaced |= {run.path, *(file.path for file in echoes)}
        if made.index is not derivative.index:
            cause = f"There is no T1w here. The series are taken to lie on {derivative.t1w.path}."
            remedy = "Check that fMRIPrep was given that anatomy."
            reuse.problems.append(Problem(str(made.index.root), cause, remedy))


def unaligned(index: Index, label: str, files: Sequence[File]) -> list[Problem]:
    """Warn of series given as --preprocessed that fMRIPrep left in their run's own space."""
    moves = [
        file
        for file in index.all_files(label)
        if file.suffix == "xfm" and file.entities.get("to") == "T1w" and "task" in file.entities
    ]
    cause = "The series is taken as aligned to the T1w, but a transform beside it says it is not."
    return [
        file.warning(cause, _MAKE)
        for file in files
        if file.entities.get("space", "boldref") == "boldref"
        and any(_same_run(file, move) for move in moves)
    ]


def reuse_series(
    raw: Index,
    label: str,
    files: Sequence[File],
    skipped: Sequence[SkippedRun],
    derivative: Derivative,
) -> Reuse:
    """Take each session whole or not at all: its runs are compared voxel by voxel.

    ``files`` and ``skipped`` are the raw runs. Their images need not have been fetched.
    """
    reuse = Reuse()
    indexes = (derivative.index, *derivative.others)
    if not any(file.datatype == "func" for index in indexes for file in index.all_files(label)):
        return reuse  # sMRIPrep's outputs
    sessions = defaultdict(list)
    for file in (*files, *_first_echoes(raw, label, skipped)):
        sessions[file.session].append(file)
    for runs in sessions.values():
        found, lacks = {}, []
        for run in runs:
            try:
                found[run] = _find(raw, run, derivative)
            except StereoError as error:
                lacks += [] if _left_out_anyway(raw, run) else [error.problem]
        if lacks:
            reuse.problems += _not_reused(runs[0].path.parent, lacks, len(lacks) + len(found))
        else:
            _take(raw, found, derivative, reuse)
    return reuse
