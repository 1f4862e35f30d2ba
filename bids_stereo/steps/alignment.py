"""Aligning runs to their reference run, and sessions to each other."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo.core.results import Section
from bids_stereo.core.space import Array
from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.register import register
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
        summary=(moved_sentence(fit.moved_mm, fit.error_mm),),
        warnings=doubts(fit.doubts, "The alignment to the reference run"),
        methods=("The runs of a session were aligned rigidly to one reference run.",),
        figures=(work.save_figure(entities, "alignment", after, caption, before),),
    )
    work.report(entities, "alignment", section)
    return Alignment(fit.fixed_to_moving, fit.error_mm)


def moved_sentence(moved_mm: float, error_mm: float) -> str:
    return (
        f"The image moved {moved_mm:.2f} mm from where its header put it, and the error left "
        f"is estimated at {error_mm:.2f} mm."
    )


def doubts(reasons: tuple[str, ...], subject: str) -> tuple[str, ...]:
    """One warning from a registration's doubts, or none."""
    return (f"{subject} is in doubt. {' '.join(reasons)}",) if reasons else ()
