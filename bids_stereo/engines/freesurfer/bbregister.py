"""bbregister, on a subject folder that is written from our own T1w and surfaces."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import freesurfer

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.engines import programs
from bids_stereo.engines.checks import check_affine, check_rigid
from bids_stereo.engines.convert import placement_from, write_input
from bids_stereo.engines.freesurfer.package import SUBJECT, environment
from bids_stereo.io.files import write_text
from bids_stereo.io.surfaces import write_freesurfer_mesh
from bids_stereo.io.transforms import read_transform
from bids_stereo.preproc.coregister import Placement, coregister
from bids_stereo.preproc.mesh import vertex_normals
from bids_stereo.preproc.resample import resample, sample

_WIDTH = 256
_LEAST_VERTICES = 100
_FIRST_PASS_VERTICES = 3000  # about what bbregister's every 100th vertex gives in a whole brain
_T1_CONTRAST_PERCENT = -1.0  # a poor start gives about 0, which must not pass for T1 contrast


def conformed(t1w: Grid) -> Grid:
    """FreeSurfer's cube of 1 mm about the T1w's centre. Its tkRAS is the world less that centre."""
    affine = np.array([[-1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    affine[:3, 3] = t1w.center_mm - affine[:3, :3] @ np.full(3, _WIDTH / 2)
    return Grid((_WIDTH, _WIDTH, _WIDTH), affine)


def by_prefix(cortices: Collection[Cortex]) -> dict[str, Cortex]:
    """Left to right. The cost treats both alike, so a lone hemisphere may always be lh."""
    ordered = sorted(cortices, key=lambda cortex: float(cortex.white_mm[:, 0].mean()))
    return dict(zip(("lh", "rh")[: len(ordered)], ordered, strict=True))


def write_subject(subjects: Path, t1w: Volume, cortices: Mapping[str, Cortex]) -> Grid:
    """The files that mri_segreg opens. It takes only the grid, which is returned, from orig.mgz."""
    root, grid = subjects / SUBJECT, conformed(t1w.grid)
    for name in ("mri", "surf", "label"):
        (root / name).mkdir(parents=True)
    values = np.nan_to_num(resample(t1w, grid, method="nearest").data, copy=False).clip(0)
    values *= 255 / (values.max() or 1)
    freesurfer.MGHImage(values.astype(np.uint8), grid.affine).to_filename(root / "mri/orig.mgz")
    for prefix, cortex in cortices.items():
        white = root / "surf" / f"{prefix}.white"
        tk_mm = write_freesurfer_mesh(white, cortex.white_mm, cortex.faces, grid)
        freesurfer.write_morph_data(
            white.with_suffix(".thickness"), cortex.thickness_mm, len(cortex.faces)
        )
        rows = [
            f"{vertex} {x:.3f} {y:.3f} {z:.3f} 0"
            for vertex, (x, y, z) in zip(
                np.flatnonzero(cortex.has_grey), tk_mm[cortex.has_grey], strict=True
            )
        ]
        lines = [f"#!ascii label , from subject {SUBJECT} vox2ras=TkReg", str(len(rows)), *rows, ""]
        write_text(root / "label" / f"{prefix}.cortex.label", "\n".join(lines))
    return grid


def contrasts_percent(epi: Volume, cortices: Collection[Cortex]) -> Array:
    """Grey minus white at each covered vertex, at the two places that bbregister samples."""
    found = []
    for cortex in cortices:
        normals = vertex_normals(cortex.white_mm, cortex.faces)
        white = sample(epi, cortex.white_mm - 2.0 * normals)
        grey = sample(epi, cortex.white_mm + cortex.thickness_mm[:, None] / 2 * normals)
        seen = cortex.has_grey & (white > 0) & (grey > 0)
        found.append(200 * (grey - white)[seen] / (grey + white)[seen])
    return np.concatenate(found)


def command(subjects: Path, epi: Path, hemispheres: int, contrasts: Array, dof: int) -> Any:
    """The start is in the header of ``epi``."""
    from nipype.interfaces.freesurfer import BBRegister

    # Without a default, the interface fails unless the user has set SUBJECTS_DIR.
    BBRegister.set_default_subjects_dir(str(subjects))
    every = int(np.clip(len(contrasts) // _FIRST_PASS_VERTICES, 1, 100))
    return BBRegister(
        subjects_dir=str(subjects),
        subject_id=SUBJECT,
        source_file=str(epi),
        init="header",
        contrast_type="t1" if np.median(contrasts) < _T1_CONTRAST_PERCENT else "bold",
        dof=dof,
        out_reg_file=str(subjects / "register.dat"),
        out_lta_file=str(subjects / "register.lta"),
        args=f"--subsamp1 {every}" + (" --lh-only" if hemispheres == 1 else ""),
    )


def read_result(lta: Path, epi: Grid, orig: Grid, dof: int) -> Array:
    """From the world of the EPI that bbregister was given to the T1w's."""
    epi_to_t1w = read_transform(lta, source=epi, target=orig)
    (check_rigid if dof == 6 else check_affine)(epi_to_t1w, 1)
    return epi_to_t1w


def _start(epi: Volume, t1w: Volume, start: Array | None) -> Array:
    """A rigid start, since bbregister searches only 4 mm and 4 degrees."""
    first = coregister(epi, t1w, (), start=start)
    return first.epi_to_t1w if first.intensity.found or start is not None else np.eye(4)


def bbregister(
    epi: Volume, t1w: Volume, cortices: Collection[Cortex], *, start: Array | None, dof: int
) -> Placement:
    if not cortices:
        raise StereoError(
            "--engine coreg=freesurfer",
            "bbregister needs a white surface, and there is none or the recipe turns it off.",
            "Give surfaces or let them be made and used, or choose another engine for coreg.",
        )
    variables, first = environment(), _start(epi, t1w, start)
    started = epi.moved(first)
    contrasts = contrasts_percent(started, cortices)
    if len(contrasts) < _LEAST_VERTICES:
        raise Unworkable(
            f"The EPI covers only {len(contrasts)} vertices of the white surface, which is too "
            "few for bbregister.",
            "Give a hand-made transform as the start, or choose another engine for coreg.",
        )
    with programs.scratch() as folder:
        orig = write_subject(folder, t1w, by_prefix(cortices))
        interface = command(folder, write_input("epi.nii", started), len(cortices), contrasts, dof)
        finished = programs.run(interface, variables)
        with finished.reading():
            refined = read_result(Path(interface.inputs.out_lta_file), started.grid, orig, dof)
    placed = placement_from(
        refined @ first, epi, t1w, cortices, program="bbregister", dof=dof, on_boundaries=True
    )
    note = f"bbregister was run with the contrast --{interface.inputs.contrast_type}."
    return replace(placed, notes=(*placed.notes, note))
