"""Aligning runs to their reference run, and that to the anatomy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo.core.results import Section
from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.registry import COREG
from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.register import Registration, register
from bids_stereo.reports.figures import slices
from bids_stereo.steps.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Alignment:
    image_to_target: Array
    error_mm: float

    @classmethod
    def identity(cls) -> "Alignment":
        return cls(np.eye(4), 0.0)


def align_runs(
    work: Workspace, *, entities: names.Entities, image: Path, target: Path, same_protocol: bool
) -> Alignment:
    """Register one run's reference image to another run's."""
    own, other = read_volume(image), read_volume(target)
    fit = register(own, other, same_contrast=same_protocol)
    before, after = slices.before_after(own, own.moved(fit.fixed_to_moving), edges=other)
    caption = "This run's reference under the edges of the reference run."
    section = Section(
        topic="preprocessing",
        title=f"{names.stem(entities)}: alignment to the reference run",
        summary=(_moved(fit),),
        warnings=doubts(fit.doubts, "The alignment to the reference run"),
        methods=("The runs of a session were aligned rigidly to one reference run.",),
        figures=(work.save_figure(entities, "alignment", after, caption, before),),
    )
    work.report(entities, "alignment", section)
    return Alignment(fit.fixed_to_moving, fit.error_mm)


def register_to_anatomy(
    work: Workspace,
    *,
    entities: names.Entities,
    image: Path,
    uncorrected: Path | None,
    t1w: Path,
    engine: str,
) -> Alignment:
    """``uncorrected`` is ``image`` before distortion correction, if it had any."""
    epi, anatomy = read_volume(image), read_volume(t1w)
    chosen = COREG[engine]
    fit = chosen.register(epi, anatomy, same_contrast=False)
    warnings = doubts(fit.doubts, "The registration to the anatomy")
    if uncorrected is not None:
        warnings += _correction_harms(read_volume(uncorrected), anatomy, fit)
    placed = epi.moved(fit.fixed_to_moving)
    before, after = slices.before_after(epi, placed, edges=anatomy)
    section = Section(
        topic="registration",
        title=f"{names.stem(entities)}: registration to the anatomy",
        summary=(_moved(fit),),
        warnings=warnings,
        methods=(chosen.method.text,),
        references=chosen.method.references,
        figures=(
            work.save_figure(entities, "coreg", after, "The EPI under the T1w's edges.", before),
            work.save_figure(
                entities, "slab", slices.slab_on_anatomy(anatomy, placed), "The EPI on the T1w."
            ),
        ),
    )
    work.report(entities, "coreg", section)
    return Alignment(fit.fixed_to_moving, fit.error_mm)


def _moved(fit: Registration) -> str:
    return (
        f"The image moved {fit.moved_mm:.2f} mm from where its header put it, and the error left "
        f"is estimated at {fit.error_mm:.2f} mm."
    )


def doubts(reasons: tuple[str, ...], subject: str) -> tuple[str, ...]:
    """One warning from a registration's doubts, or none."""
    return (f"{subject} is in doubt. {' '.join(reasons)}",) if reasons else ()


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
