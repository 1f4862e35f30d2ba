"""The plan of a raw run whose voxels come from fMRIPrep."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.space import Grid
from bids_stereo.io.images import read_header
from bids_stereo.io.plan.index import File, Index, collecting
from bids_stereo.io.plan.metadata import Metadata, read_metadata
from bids_stereo.io.plan.model import RunPlan, SkippedRun
from bids_stereo.io.plan.old_names import present_columns
from bids_stereo.io.plan.runs import plan_run
from bids_stereo.io.plan.timing import read_sampling
from bids_stereo.io.text import read_numbers

_NOISE = "NumberOfNoiseVolumes"
_SET_START = "If that is wrong, set StartTime with an [[override]] in the recipe."


@dataclass(frozen=True)
class Made:
    """What fMRIPrep made of one run."""

    index: Index
    series: File
    confounds: File | None


def noise_volumes(raw: Index, run: File) -> float:
    with suppress(StereoError):  # the fault is told where the run is planned
        return read_metadata(raw, run).number(_NOISE) or 0
    return 0


def with_aliases(run: RunPlan) -> RunPlan:
    """Note which of the run's confounds have the names of an early fMRIPrep."""
    if run.confounds_file is None:
        return run
    return replace(run, confound_aliases=present_columns(read_numbers(run.confounds_file)))


def _start_s(raw: Metadata, made: Metadata, tr_s: float, problems: list[Problem]) -> float:
    """The recipe's StartTime, else fMRIPrep's, else the middle of the raw run's slice times."""
    key, times = "StartTime", raw.get("SliceTiming")
    theirs = made.get(key) is not None and not raw.overridden(key)
    # The resampled grid says nothing of the acquired slices, so any number of them will do.
    slices = max(len(times), 1) if isinstance(times, list) else 1
    acquired = replace(read_header(made.file.path), grid=Grid((slices, slices, slices), np.eye(4)))
    start_s, _, warnings = read_sampling(made if theirs else raw, acquired, tr_s, False)
    problems += warnings
    corrected = made.flag("SliceTimingCorrected")
    is_assumed = corrected or (corrected is None and times is not None)
    if is_assumed and not theirs and raw.get(key) is None:
        cause = f"The series has no StartTime, so models are sampled {start_s:.3g} s into a volume."
        problems.append(made.file.warning(cause, _SET_START))
    return start_s


def _check_tr(made: Metadata, tr_s: float) -> list[Problem]:
    theirs_s = made.number("RepetitionTime")
    if theirs_s is None or math.isclose(theirs_s, tr_s, rel_tol=2e-3):
        return []
    cause = f"fMRIPrep took the TR as {theirs_s:g} s, but the raw run's {tr_s:g} s is used."
    return [made.file.warning(cause, "Run fMRIPrep again: its slice timing depends on the TR.")]


def _with_confounds(run: RunPlan, made: Made, problems: list[Problem]) -> RunPlan:
    if made.confounds is None:
        cause = "The series has no confounds table, so head motion is not modelled."
        problems.append(made.series.warning(cause, "Copy its desc-confounds_timeseries.tsv too."))
        return run
    path, volumes = made.confounds.path, read_header(made.series.path).volumes
    columns = read_numbers(path)
    if (rows := len(next(iter(columns.values())))) != volumes:
        cause = f"The table has {rows} rows, but its series has {volumes} volumes."
        raise StereoError(path, cause, "Copy both from one run of fMRIPrep.")
    return replace(run, confounds_file=path, confound_aliases=present_columns(columns))


def plan_reused_run(raw: Index, file: File, made: Made) -> RunPlan | SkippedRun:
    """Names, sidecars, events, apertures and the recipe's rules are those of the raw ``file``."""
    void = ["SliceTiming", "StartTime"]
    with suppress(StereoError):
        if read_header(made.series.path).volumes < read_header(file.path).volumes:
            void.append(_NOISE)  # they were cut off before fMRIPrep ran
    draft = plan_run(raw.without_keys(void), replace(file, path=made.series.path), True)
    if isinstance(draft, SkippedRun):
        return replace(draft, file=file.path)
    run, problems = replace(draft.run, raw_file=file.path), list(draft.run.problems)
    with collecting(problems):
        theirs, tr_s = read_metadata(made.index, made.series), run.series.tr_s
        problems += _check_tr(theirs, tr_s)
        run = replace(run, start_s=_start_s(read_metadata(raw, file), theirs, tr_s, problems))
    with collecting(problems):
        run = _with_confounds(run, made, problems)
    return replace(run, problems=tuple(problems))
