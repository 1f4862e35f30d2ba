"""recon-all in stages, with a copy of the subject folder kept after each.

It runs in a scratch folder, because its scripts cannot bear spaces or quotes in a path. A stopped
run goes on from the last copy, so it never meets a half-written file or a stale IsRunning lock.
"""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_stereo.core.cortex import HEMISPHERES, Cortex, Segmentation
from bids_stereo.core.space import Grid
from bids_stereo.engines import programs
from bids_stereo.engines.convert import write_input
from bids_stereo.engines.freesurfer import edits
from bids_stereo.engines.freesurfer.package import PREFIXES, SUBJECT, environment, version
from bids_stereo.io.surfaces import read_mesh
from bids_stereo.preproc.surface_check import matched_cortex, measure_fit

_HIRES_BELOW_MM = 0.95
_HIRES_INFLATE = "-n 50"  # sMRIPrep's; a finer mesh needs more steps to inflate
# These need both hemispheres, and make nothing that we read.
_NO_STATISTICS = ("-noparcstats", "-noparcstats2", "-noparcstats3", "-nohyporelabel", "-nobalabels")


@dataclass(frozen=True)
class Stage:
    name: str
    directive: str | None
    flags: tuple[str, ...]
    then: Callable[[Path, Segmentation], object] = lambda subject, found: None
    hemi: str | None = None


def read_cortex(subject: Path, hemi: str) -> Cortex:
    """In the T1w's world, to which each surface's footer leads."""
    white, pial = (subject / "surf" / f"{PREFIXES[hemi]}.{kind}" for kind in ("white", "pial"))
    return matched_cortex(read_mesh(white), read_mesh(pial))


def _check_cortex(hemi: str, subject: Path, found: Segmentation) -> None:
    if fault := measure_fit(read_cortex(subject, hemi), found.t1w).fault():
        raise fault


STAGES = (
    Stage("intensity", "autorecon1", ("-noskullstrip",), edits.give_brain_mask),
    Stage("volumes", "autorecon2-volonly", ("-nofill",), edits.give_white_matter),
    Stage("fill", None, ("-fill",)),
    *(
        Stage(prefix, "autorecon-hemi", _NO_STATISTICS, partial(_check_cortex, hemi), prefix)
        for hemi, prefix in PREFIXES.items()
    ),
)


def memory_gb(volume_gb: float) -> float:
    """A guess: the 5 GB that sMRIPrep books, and more for a finer image."""
    return 5 + 40 * volume_gb


def command(stage: Stage, subjects: Path, grid: Grid, threads: int, t1w: Path | None = None) -> Any:
    from nipype.interfaces.base import Undefined
    from nipype.interfaces.freesurfer import ReconAll

    class WholeStage(ReconAll):
        def _is_resuming(self) -> bool:
            """Nipype would skip each step whose files exist; the stages say what is left."""
            return False

    interface = WholeStage(
        subjects_dir=str(subjects), subject_id=SUBJECT, flags=list(stage.flags), openmp=threads
    )
    interface.inputs.directive = stage.directive or Undefined
    interface.inputs.environ["SUBJECTS_DIR"] = str(subjects)  # never the user's own
    if stage.hemi:
        interface.inputs.hemi = stage.hemi
    if t1w:
        interface.inputs.T1_files = [str(t1w)]
    if grid.voxel_mm.max() < _HIRES_BELOW_MM:
        interface.inputs.trait_set(hires=True, mris_inflate=_HIRES_INFLATE)
    return interface


def key(found: Segmentation) -> str:
    """Differs if anything does that the reconstruction depends on."""
    plan = [(stage.directive, stage.flags, stage.hemi) for stage in STAGES]
    digest = hashlib.sha256(repr((version(), plan, found.t1w.grid.shape)).encode())
    parts = (found.probabilities, found.hemispheres, found.interior, found.fixed)
    for array in (found.t1w.affine, found.t1w.data, *parts):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def stages_done(kept: Path) -> int:
    return max((n for n, stage in enumerate(STAGES, 1) if (kept / stage.name).is_dir()), default=0)


def keep(subject: Path, kept: Path, stage: Stage) -> None:
    """The copy takes the stage's name only once it is whole; then the earlier one goes."""

    def skipped(folder: str, names: list[str]) -> list[str]:
        return [n for n in names if n.startswith("IsRunning") or not Path(folder, n).exists()]

    unfinished = kept / "unfinished"
    shutil.rmtree(unfinished, ignore_errors=True)
    shutil.copytree(subject, unfinished, ignore=skipped)
    unfinished.rename(kept / stage.name)
    for earlier in STAGES[: STAGES.index(stage)]:
        shutil.rmtree(kept / earlier.name, ignore_errors=True)


def recon_all(found: Segmentation, folder: Path) -> dict[str, Cortex]:
    kept, variables = folder.absolute() / key(found), environment()
    kept.mkdir(parents=True, exist_ok=True)
    if (done := stages_done(kept)) < len(STAGES):
        with programs.scratch() as subjects:
            subject, t1w = subjects / SUBJECT, None
            if done:
                shutil.copytree(kept / STAGES[done - 1].name, subject)
            else:
                t1w = write_input("t1w.nii", edits.cropped_t1w(found))
            for stage in STAGES[done:]:
                interface = command(stage, subjects, found.t1w.grid, programs.threads(), t1w)
                try:
                    finished = programs.run(interface, variables)
                finally:
                    with suppress(OSError):
                        shutil.copy(subject / "scripts/recon-all.log", kept)
                with finished.reading():
                    stage.then(subject, found)
                keep(subject, kept, stage)
                t1w = None
    return {hemi: read_cortex(kept / STAGES[-1].name, hemi) for hemi in HEMISPHERES}
