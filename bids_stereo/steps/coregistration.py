"""Registering a session's reference run to the anatomy."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Coregistration
from bids_stereo.core.results import Figure, Section
from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.checks import check_affine, check_rigid, judging
from bids_stereo.engines.contracts import CoregEngine, Method
from bids_stereo.engines.convert import ProgramPlacement
from bids_stereo.engines.registry import COREG
from bids_stereo.io import names
from bids_stereo.io.images import read_series, read_volume
from bids_stereo.io.transforms import read_transform
from bids_stereo.preproc.coregister import Placement, start_from_bridge, tolerance_mm
from bids_stereo.preproc.register import Registration, register
from bids_stereo.reports.figures import slices
from bids_stereo.reports.figures.cortex import contours_before_after
from bids_stereo.steps.alignment import Alignment, doubts, moved_sentence
from bids_stereo.steps.products import Surfaces
from bids_stereo.steps.surfaces import read_surfaces
from bids_stereo.steps.workspace import Workspace

BRIDGE_VOLUMES = 10
SUBJECT = "The registration to the anatomy"
_NO_SURFACES: Surfaces = MappingProxyType({})
_DEFAULTS = Coregistration()


def register_to_anatomy(
    work: Workspace,
    *,
    entities: names.Entities,
    image: Path,
    uncorrected: Path | None,
    t1w: Path,
    surfaces: Surfaces = _NO_SURFACES,
    bridge: Path | None = None,
    manual: Path | None = None,
    settings: Coregistration = _DEFAULTS,
    engine: str,
    software: str = "",
) -> Alignment:
    """``uncorrected`` is ``image`` before distortion correction, if it had any.

    The start is the transform ``manual`` (from ``image`` to ``t1w``), or else comes from
    ``bridge``, a whole-brain EPI of the session, or else from the headers.
    """
    epi, anatomy, cortices = read_volume(image), read_volume(t1w), read_surfaces(surfaces)
    chosen, used = COREG[engine], list(cortices.values()) if settings.boundaries else []
    start, origin = _start(epi, anatomy, bridge, manual)
    section = Section(
        topic="registration", title=f"{names.stem(entities)}: registration to the anatomy"
    )
    locked = settings.lock or (manual is not None and "desc-locked" in manual.name.split("_"))
    if manual is not None and start is not None and locked:
        result, section = _judge_locked(section, chosen, epi, anatomy, used, start)
    else:
        placed = chosen.coregister(epi, anatomy, used, start=start, dof=settings.dof)
        with judging("coreg", engine):
            (check_rigid if settings.dof == 6 else check_affine)(placed.epi_to_t1w, 1)
        chosen = replace(chosen, method=chosen.method.run_by(software))
        result = Alignment(placed.epi_to_t1w, placed.error_mm)
        # A program's rigid matrix has few digits, so its scales alone do not tell.
        scales = epi.grid.moved(placed.epi_to_t1w).voxel_mm / epi.grid.voxel_mm
        scaled = settings.dof == 9 and bool(used) and not np.allclose(scales, 1)
        section = _describe(section, chosen, placed, start, origin, scales if scaled else None)
        if settings.boundaries and not cortices:
            alone = "There are no surfaces, so the fit is rigid and by intensity alone."
            section = replace(section, summary=(*section.summary, alone))
        if uncorrected is not None and np.isfinite(placed.intensity.similarity):
            harms = _correction_harms(read_volume(uncorrected), anatomy, placed.intensity)
            section = replace(section, warnings=section.warnings + harms)
    figures = _figures(work, entities, epi, epi.moved(result.image_to_target), anatomy, cortices)
    work.report(entities, "coreg", replace(section, figures=figures))
    return result


def _start(
    epi: Volume, anatomy: Volume, bridge: Path | None, manual: Path | None
) -> tuple[Array | None, str]:
    """The start, None for the headers, and a sentence on where it came from."""
    if manual is not None:
        start = read_transform(manual, source=epi.grid, target=anatomy.grid)
        return start, f"The fit started from the hand-made transform {manual.name}."
    if bridge is None:
        return None, "The fit started from the headers."
    series = read_series(bridge, BRIDGE_VOLUMES)
    try:
        # The median is blind to a few volumes that are not yet steady.
        return start_from_bridge(epi, series.like(np.median(series.data, axis=3)), anatomy)
    except Unworkable as error:
        return None, f"The whole-brain EPI {bridge.name} was not used. {error}"


def _describe(
    section: Section,
    engine: CoregEngine,
    placed: Placement,
    start: Array | None,
    origin: str,
    scales: Array | None,
) -> Section:
    summary = [_moved(placed.distance_mm(np.eye(4)), placed.error_mm), origin]
    if start is not None:
        summary.append(f"It ended {placed.distance_mm(start):.2f} mm from that start.")
    methods = [engine.method]
    if placed.boundary or (isinstance(placed, ProgramPlacement) and placed.on_boundaries):
        methods.append(engine.boundary_method)
    if fit := placed.boundary:
        summary.append(
            f"Across the white surface, the EPI is {abs(fit.contrast_percent):.1f}% "
            f"{'brighter' if fit.contrast_percent > 0 else 'darker'} on the grey side, and "
            f"{fit.agreement:.0%} of the surface fits better here than a few mm away."
        )
    if scales is not None:
        methods.append(Method("That fit included a scale along each voxel axis of the EPI."))
        listed = ", ".join(f"{scale:.3f}" for scale in scales)
        summary.append(f"The voxel axes i, j and k were scaled by {listed}.")
    return replace(
        section,
        summary=(*summary, *placed.notes),
        warnings=doubts(placed.doubts, SUBJECT),
        methods=tuple(method.text for method in methods),
        references=tuple(work for method in methods for work in method.references),
    )


def _moved(moved_mm: float, error_mm: float) -> str:
    if np.isfinite(error_mm):
        return moved_sentence(moved_mm, error_mm)
    return f"The image moved {moved_mm:.2f} mm from where its header put it; the error is unknown."


def _judge_locked(
    section: Section,
    engine: CoregEngine,
    epi: Volume,
    anatomy: Volume,
    cortices: list[Cortex],
    locked: Array,
) -> tuple[Alignment, Section]:
    """A locked transform's error is its distance from a free fit, with that fit's own error."""
    summary = ["The hand-made transform is locked, and was used as it is."]
    rigid = np.allclose(locked[:3, :3].T @ locked[:3, :3], np.eye(3), atol=1e-3)
    try:
        free = engine.coregister(epi, anatomy, cortices, start=locked, dof=6 if rigid else 9)
    except Unworkable as error:
        error_mm = np.nan
        reasons: tuple[str, ...] = (f"The locked transform could not be checked. {error}",)
    else:
        gap_mm, reasons = free.distance_mm(locked), free.doubts
        error_mm = float(np.hypot(gap_mm, free.error_mm))
        moved_mm = replace(free, epi_to_t1w=locked).distance_mm(np.eye(4))
        summary.append(_moved(moved_mm, error_mm))
        if gap_mm > tolerance_mm(epi):
            reasons = (f"A free fit ends {gap_mm:.1f} mm from the locked transform.", *reasons)
    warnings = doubts(reasons, SUBJECT)
    methods = ("The reference run was placed in the T1w image by a hand-made transform.",)
    section = replace(section, summary=tuple(summary), warnings=warnings, methods=methods)
    return Alignment(locked, error_mm), section


def _figures(
    work: Workspace,
    entities: names.Entities,
    epi: Volume,
    placed: Volume,
    anatomy: Volume,
    cortices: Mapping[str, Cortex],
) -> tuple[Figure, ...]:
    if cortices:
        before, after = contours_before_after(epi, placed, cortices)
        caption = "The EPI under the white and pial surfaces."
    else:
        before, after = slices.before_after(epi, placed, edges=anatomy)
        caption = "The EPI under the T1w's edges."
    slab = slices.slab_on_anatomy(anatomy, placed)
    return (
        work.save_figure(entities, "coreg", after, caption, before),
        work.save_figure(entities, "slab", slab, "The EPI on the T1w."),
    )


def _correction_harms(uncorrected: Volume, anatomy: Volume, fit: Registration) -> tuple[str, ...]:
    """Swapped polarities double the distortion, which only the anatomy can reveal."""
    start = fit.fixed_to_moving
    rival = register(uncorrected, anatomy, same_contrast=False, start=start, search=False)
    if rival.similarity <= fit.similarity:
        return ()
    return (
        f"Distortion correction made the fit to the anatomy worse (similarity {fit.similarity:.3f} "
        f"against {rival.similarity:.3f} without it). Check PhaseEncodingDirection in the run and "
        "its field map: the polarities may be swapped.",
    )
