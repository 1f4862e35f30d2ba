"""Estimating an off-resonance field, and placing it on each run that uses it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.results import Figure, Section
from bids_stereo.core.space import PhaseEncoding, Volume
from bids_stereo.engines.checks import check_fieldmap, judging
from bids_stereo.engines.contracts import Method
from bids_stereo.engines.registry import DISTORTION, MOTION
from bids_stereo.io import names
from bids_stereo.io.images import read_series, read_volume
from bids_stereo.io.plan.model import EpiScan, MeasuredField, PhaseDifference, ReversedScans
from bids_stereo.preproc import distortion
from bids_stereo.preproc.confounds import count_non_steady
from bids_stereo.preproc.distortion.interleaved import first_magnitude
from bids_stereo.preproc.foreign_volumes import count_trailing_noise
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.resample import resample
from bids_stereo.reports.figures import slices
from bids_stereo.steps.alignment import doubts
from bids_stereo.steps.workspace import Workspace

_LEAST_COVERED = 0.9


@dataclass(frozen=True)
class Field:
    field_hz: Path
    magnitude: Path


@dataclass(frozen=True)
class RunReference:
    """A run's reference image as it enters registration, and the field on its grid."""

    image: Path
    field_hz: Path | None


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except Unworkable as error:
        raise StereoError(file, error.problem.cause, error.problem.remedy) from error


def _averaged(scan: EpiScan, warnings: list[str]) -> Volume:
    """A scan's steady magnitude volumes, aligned and averaged."""
    file = scan.file
    series = read_series(file)
    with _blaming(file):
        first = first_magnitude(series.data, scan.interleaved)
    if first is not None:
        series = series.like(np.asfortranarray(series.data[..., first::2]))
        if not scan.interleaved:
            warnings.append(
                f"{file.name}: Every second volume has negative values, so it is taken as phase "
                "and left out. If that is right, name the file under [[interleaved]] in the recipe."
            )
    if noise := count_trailing_noise(series.data):
        series = series.like(series.data[..., :-noise])
        warnings.append(f"{file.name}: Noise-only volumes at the end are set aside ({noise}).")
    if series.data.shape[3] == 1:
        return series.like(series.data[..., 0])
    with _blaming(file):
        return MOTION["builtin"].estimate(series, skip=count_non_steady(series)).reference


def field_from_reversed(
    work: Workspace,
    *,
    plan: ReversedScans,
    partner: EpiScan | None,
    engine: str,
    software: str = "",
) -> Field:
    """``partner`` is the reference of the run that supplies the opposite polarity, if one must."""
    scans = [partner, *plan.scans] if partner else list(plan.scans)
    warnings: list[str] = []
    images = [(_averaged(scan, warnings), scan.encoding) for scan in scans]
    fieldmap = DISTORTION[engine].from_reversed(images)
    with judging("distortion", engine):
        check_fieldmap(fieldmap, images[0][0].grid, len(images))
    method = DISTORTION[engine].reversed_method.run_by(software)

    first, encoding = images[0]
    pairs = [
        (resample(image, first.grid), fieldmap.corrected[k]) for k, (image, _) in enumerate(images)
    ]
    tissue = head_mask(fieldmap.magnitude)
    # The scan that looks least like the first one is its opposite.
    acquired, corrected = min(pairs[1:], key=lambda pair: _correlation(first, pair[0], tissue))
    r_before = _correlation(first, acquired, tissue)
    r_after = _correlation(fieldmap.corrected[0], corrected, tissue)
    before, _ = slices.before_after(acquired, acquired, edges=first, through_axis=encoding.axis)
    _, after = slices.before_after(
        corrected, corrected, edges=fieldmap.corrected[0], through_axis=encoding.axis
    )
    caption = "One polarity under the edges of the other. After correction they should coincide."
    return _keep(
        work,
        plan.entities,
        fieldmap,
        [scan.file for scan in scans],
        method,
        f"The two polarities correlate at {r_after:.3f} in the head ({r_before:.3f} before).",
        work.save_figure(plan.entities, "polarities", after, caption, before),
        warnings=tuple(warnings),
        metadata=method.sidecar(engine, software),
    )


def _correlation(first: Volume, second: Volume, tissue: np.ndarray) -> float:
    both = tissue & np.isfinite(first.data) & np.isfinite(second.data)
    return float(np.corrcoef(first.data[both], second.data[both])[0, 1])


def field_from_phase(
    work: Workspace, *, plan: PhaseDifference, engine: str, software: str = ""
) -> Field:
    phases = []
    for file in plan.phases:
        image = read_volume(file)
        with _blaming(file):
            phases.append(image.like(distortion.phase_to_radians(image.data)))
    if not phases[0].grid.matches(phases[-1].grid):
        cause = f"Its grid differs from that of {plan.phases[0].name}."
        raise StereoError(plan.phases[-1], cause, "Give both echoes of one acquisition.")
    radians = phases[0].data
    if len(phases) == 2:
        radians = np.angle(np.exp(1j * (phases[1].data - radians)))
    chosen = DISTORTION[engine]
    if chosen.from_phase is None or chosen.phase_method is None:
        raise Unworkable(
            f"The engine {engine} has no method for a phase difference.", "Choose another."
        )
    fieldmap = chosen.from_phase(
        phases[0].like(radians), _magnitude(plan.magnitude), plan.echo_gap_s
    )
    with judging("distortion", engine):
        check_fieldmap(fieldmap, fieldmap.magnitude.grid, 0)
    method = chosen.phase_method.run_by(software)
    summary = f"The echoes are {1000 * plan.echo_gap_s:.2f} ms apart."
    sources = [*plan.phases, plan.magnitude]
    made = method.sidecar(engine, software)
    return _keep(work, plan.entities, fieldmap, sources, method, summary, metadata=made)


def field_from_map(work: Workspace, *, plan: MeasuredField) -> Field:
    stored = read_volume(plan.file)
    field_hz = stored.like(stored.data * plan.hz_per_unit)
    with _blaming(plan.file):
        fieldmap = distortion.field_from_hz(field_hz, _magnitude(plan.magnitude))
    method = Method("The off-resonance field was taken from the data set's own field map.")
    summary = f"One unit of the stored map is {plan.hz_per_unit:g} Hz."
    return _keep(work, plan.entities, fieldmap, [plan.file, plan.magnitude], method, summary)


def _magnitude(file: Path) -> Volume:
    """The first echo, where a converter has put both in one file."""
    series = read_series(file, 1)
    return series.like(series.data[..., 0])


def _keep(
    work: Workspace,
    entities: names.Entities,
    fieldmap: distortion.FieldMap,
    sources: list[Path],
    method: Method,
    summary: str,
    *figures: Figure,
    warnings: tuple[str, ...] = (),
    metadata: Mapping[str, object] | None = None,
) -> Field:
    field = work.save_image(
        names.FIELD,
        entities,
        fieldmap.field_hz,
        description="The off-resonance field in undistorted space, continued beyond the tissue.",
        units="Hz",
        sources=sources,
        metadata=metadata,
    )
    magnitude = work.save_image(
        names.FIELD_MAGNITUDE,
        entities,
        fieldmap.magnitude,
        description="The undistorted image that the field belongs to.",
        units="arbitrary",
        sources=sources,
    )
    inside = np.where(head_mask(fieldmap.magnitude), fieldmap.field_hz.data, np.nan)
    low, high = np.nanpercentile(inside, [1, 99])
    picture = slices.stat_map(
        fieldmap.magnitude, fieldmap.field_hz.like(inside), label="Field (Hz)"
    )
    section = Section(
        topic="fieldmaps",
        title=f"{names.stem(entities)}: field map",
        summary=(summary, f"98% of the head lies between {low:.0f} and {high:.0f} Hz."),
        warnings=warnings,
        methods=(method.text,),
        references=method.references,
        figures=(*figures, work.save_figure(entities, "field", picture, "The field in the head.")),
    )
    work.report(entities, "field", section)
    return Field(field, magnitude)


def place_field(
    work: Workspace,
    *,
    entities: names.Entities,
    reference: Path,
    encoding: PhaseEncoding,
    field: Field,
    same_contrast: bool,
) -> RunReference:
    """Follow the head from the field map to a run, and correct the run's reference."""
    image = read_volume(reference)
    fieldmap = distortion.FieldMap(read_volume(field.field_hz), read_volume(field.magnitude))
    placed = distortion.place_field(fieldmap, image, encoding, same_contrast=same_contrast)
    sources = [reference, field.field_hz]
    corrected = work.save_image(
        names.COREG_BOLDREF,
        entities,
        placed.corrected,
        description="The run's reference, corrected for distortion, on the run's own grid.",
        units="arbitrary",
        sources=sources,
    )
    field_hz = work.save_image(
        names.RUN_FIELD,
        entities,
        placed.field_hz,
        description="The off-resonance field on the grid of the run's corrected reference.",
        units="Hz",
        sources=sources,
        metadata={
            "PhaseEncodingDirection": encoding.direction,
            "TotalReadoutTime": encoding.readout_s,
        },
    )
    shift = np.abs(placed.field_hz.data[head_mask(placed.corrected)] * encoding.readout_s)
    before, after = slices.before_after(image, placed.corrected, through_axis=encoding.axis)
    caption = "The run's reference, under the edges of the corrected image."
    section = Section(
        topic="preprocessing",
        title=f"{names.stem(entities)}: distortion",
        summary=(
            f"Signal was moved back along {encoding.direction} by a median of "
            f"{np.median(shift):.1f} voxels, and by up to {np.percentile(shift, 99):.1f}.",
        ),
        warnings=_placement_warnings(placed),
        methods=("The field was registered to each run that it corrects.",),
        figures=(work.save_figure(entities, "distortion", after, caption, before),),
    )
    work.report(entities, "distortion", section)
    return RunReference(corrected, field_hz)


def _placement_warnings(placed: distortion.PlacedField) -> tuple[str, ...]:
    warnings = doubts(placed.doubts, "The alignment of the field map to this run")
    if placed.covered < _LEAST_COVERED:
        warnings += (
            f"The field map measured only {placed.covered:.0%} of this run's tissue; elsewhere the "
            "field is an extrapolation.",
        )
    return warnings
