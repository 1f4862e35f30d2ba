"""One BOLD run's plan, from its header, sidecars and events. Field maps are paired later."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.io.events import read_events
from bids_stereo.io.images import Header, read_header
from bids_stereo.io.plan.apertures import plan_apertures
from bids_stereo.io.plan.bold_files import run_entities, skip
from bids_stereo.io.plan.given_events import events_file, plan_events
from bids_stereo.io.plan.index import DERIVATIVE_KEYS, File, Index, collecting
from bids_stereo.io.plan.metadata import Metadata, read_metadata
from bids_stereo.io.plan.model import RunPlan, Series, SkippedRun
from bids_stereo.io.plan.timing import read_sampling, read_tr
from bids_stereo.io.text import read_numbers

MIN_VOLUMES = 5
_ABORTED_SHARE = 0.9  # of the volumes of the task's longest run
_SEQUENCE_KEYS = ("SequenceName", "PulseSequenceType", "PulseSequenceDetails", "SeriesDescription")


@dataclass(frozen=True)
class Draft:
    """A run's plan before it has a field map, with the metadata that pairing needs."""

    run: RunPlan
    metadata: Metadata


def _refuse_vaso(metadata: Metadata) -> None:
    labels = " ".join(metadata.file.entities.get(key, "") for key in ("acq", "rec", "desc")).lower()
    sequence = " ".join(str(metadata.get(key)) for key in _SEQUENCE_KEYS).lower()
    suspected = "nulled" in labels or "vaso" in f"{labels} {sequence}"
    suspected = suspected and not re.search(r"no[nt]?nulled|bold", labels)
    declared = metadata.flag("VASO")
    if suspected if declared is None else declared:
        raise StereoError(
            metadata.file.path,
            "The name or sidecar says VASO, which is not supported and cannot be modelled as BOLD.",
            "[[exclude]] it in the recipe or, if it holds BOLD volumes alone, "
            "[[override]] its metadata with VASO = false.",
        )


def _usable_volumes(metadata: Metadata, header: Header, problems: list[Problem]) -> int:
    key = "NumberOfNoiseVolumes"
    noise = metadata.number(key) or 0
    if noise != int(noise) or not 0 <= noise <= header.volumes - MIN_VOLUMES:
        raise metadata.error(key, f"{key} is {noise:g}, in a run of {header.volumes} volumes.")
    if noise:
        cause = f"Noise-only volumes at the end are set aside: {noise:g} of {header.volumes}."
        problems.append(metadata.file.warning(cause))
    return header.volumes - int(noise)


def _find_confounds(index: Index, file: File, volumes: int) -> Path | None:
    """The confounds beside a preprocessed series, under fMRIPrep's present or former name."""
    for suffix in ("timeseries", "regressors"):
        entities = {**file.without(*DERIVATIVE_KEYS), "desc": "confounds"}
        wanted = File(file.path, file.relative, {**file.entities, **entities}, suffix, ".tsv")
        table = index.nearest(wanted, suffix, ".tsv")
        if table and table.entities.get("desc") == "confounds":
            rows = len(next(iter(read_numbers(table.path).values())))
            if rows != volumes:
                cause = f"The table has {rows} rows, but its run has {volumes} volumes."
                raise StereoError(table.path, cause, "Give one row a volume.")
            return table.path
    return None


def _draft(
    index: Index, metadata: Metadata, header: Header, preprocessed: bool, problems: list[Problem]
) -> Draft:
    """Faults that hide no others are added to ``problems``; the rest are raised."""
    file = metadata.file
    events, table, apertures, confounds_file = None, None, None, None
    with collecting(problems):
        _refuse_vaso(metadata)
    with collecting(problems):
        confounds_file = _find_confounds(index, file, header.volumes) if preprocessed else None
    volumes = _usable_volumes(metadata, header, problems)
    tr_s, warnings = read_tr(metadata, header)
    problems += warnings
    with collecting(problems):
        table = events_file(index, file)
        events, warnings = plan_events(index, file, table, volumes * tr_s)
        problems += warnings
    with collecting(problems):
        apertures = plan_apertures(index, file, volumes, tr_s, problems)
    may_shift = index.recipe.preprocessing.slice_timing and not preprocessed
    start_s, slice_timing, warnings = read_sampling(metadata, header, tr_s, may_shift)
    problems += warnings
    run = RunPlan(
        series=Series(file.path, run_entities(file), header.grid, volumes, tr_s),
        start_s=start_s,
        slice_timing=slice_timing,
        encoding=None,
        fieldmap=None,
        events=events,
        events_file=table,
        apertures=apertures,
        confounds_file=confounds_file,
        problems=tuple(problems),
    )
    return Draft(run, metadata)


def _is_phase(metadata: Metadata) -> bool:
    """Whether the scanner calls an image phase, although its name does not."""
    kinds = set(re.findall(r"[A-Z]+", str(metadata.get("ImageType")).upper()))
    named = "part" in metadata.file.entities
    return not named and bool(kinds & {"P", "PHASE"}) and not kinds & {"M", "MAGNITUDE"}


def _fits_length(index: Index, metadata: Metadata, header: Header) -> bool:
    """Whether a run's noise volumes, events and apertures suit the header's number of volumes."""
    file = metadata.file
    problems: list[Problem] = []
    with collecting(problems):
        volumes = _usable_volumes(metadata, header, problems)
        tr_s, _ = read_tr(metadata, header)
        plan_events(index, file, events_file(index, file), volumes * tr_s)
        plan_apertures(index, file, volumes, tr_s, problems)
    return not any(problem.fatal for problem in problems)


def _aborted(index: Index, metadata: Metadata, header: Header) -> SkippedRun | None:
    """A short run whose only fault of length would go, were it as long as its task's others."""
    file = metadata.file
    if _fits_length(index, metadata, header):
        return None
    longest, apart = 0, ("ses", "run", "dir")
    for other in index.images(file.entities["sub"], "func"):
        if other.suffix == "bold" and other.without(*apart) == file.without(*apart):
            with suppress(StereoError):  # the fault is named with that run
                longest = max(longest, read_header(other.path).volumes)
    whole = replace(header, volumes=longest)
    if header.volumes > _ABORTED_SHARE * longest or not _fits_length(index, metadata, whole):
        return None
    cause = (
        f"The run has {header.volumes} volumes, too few for its events, apertures or noise "
        f"volumes, while another of its task has {longest}. It is taken as aborted and left out."
    )
    return skip(file, cause, "To use it, give it events and a sidecar that suit its length.")


def plan_run(index: Index, file: File, preprocessed: bool) -> Draft | SkippedRun:
    """A draft may hold fatal problems: it is still paired, so that its field map's show too."""
    problems: list[Problem] = []
    header, metadata, draft = None, None, None
    with collecting(problems):
        header = read_header(file.path)
        problems += header.warnings
    if header and header.volumes < MIN_VOLUMES:
        cause = f"The run has {header.volumes} of the {MIN_VOLUMES} volumes needed and is left out."
        return skip(file, cause, "If it was aborted, nothing needs doing.")
    with collecting(problems):
        metadata = read_metadata(index, file)
    if metadata and _is_phase(metadata):
        cause = "ImageType says that this is a phase image, so it is left out."
        return skip(file, cause, "Name it part-phase or, if it is a magnitude, part-mag.")
    if header and metadata:
        with collecting(problems):
            draft = _draft(index, metadata, header, preprocessed, problems)
        faulty = any(problem.fatal for problem in problems)
        if faulty and (aborted := _aborted(index, metadata, header)):
            return aborted
    if draft:
        return draft
    with collecting(problems):  # the faults that show without the run's length
        if table := index.nearest(file, "events", ".tsv"):
            read_events(table.path, math.inf)
    return SkippedRun(file.path, run_entities(file), tuple(dict.fromkeys(problems)))
