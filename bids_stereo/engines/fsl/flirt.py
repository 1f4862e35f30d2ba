"""Placing an EPI in the anatomy by FLIRT: by intensity, then by boundary-based registration."""

import shutil
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from bids_stereo.core.cortex import HEMISPHERES, WHITE, Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.engines.checks import check_affine, check_rigid
from bids_stereo.engines.convert import placement_from, write_input
from bids_stereo.engines.fsl.package import interface, read_matrix, settings_file
from bids_stereo.engines.programs import run, scratch
from bids_stereo.io.transforms import from_flirt, to_flirt
from bids_stereo.preproc.coregister import Placement, nearest_rigid
from bids_stereo.preproc.depth.voxels import voxel_layers


def coregister(
    epi: Volume,
    t1w: Volume,
    cortices: Collection[Cortex],
    *,
    start: Array | None = None,
    dof: int = 6,
) -> Placement:
    """Without ``cortices`` the fit is rigid and by intensity alone."""
    white = white_matter(cortices, t1w.grid) if cortices else None
    with scratch():
        epi_to_t1w = _fit(intensity_command(epi, t1w, start), epi, t1w, 6)
        if white is not None:
            epi_to_t1w = _fit(bbr_command(epi, t1w, white, epi_to_t1w, dof), epi, t1w, dof)
    placed = placement_from(
        epi_to_t1w, epi, t1w, cortices, program="FLIRT", dof=dof, on_boundaries=bool(cortices)
    )
    how = "refined its fit by BBR" if cortices else "ran without BBR, which needs surfaces"
    return replace(placed, notes=(f"FLIRT {how}.", *placed.notes))


def _fit(command: Any, epi: Volume, t1w: Volume, dof: int) -> Array:
    finished = run(command)
    with finished.reading():
        return to_transform(read_matrix(command.inputs.out_matrix_file), epi.grid, t1w.grid, dof)


def to_transform(matrix: Array, epi: Grid, t1w: Grid, dof: int) -> Array:
    """``epi_to_t1w`` from FLIRT's ``-omat``."""
    epi_to_t1w = from_flirt(matrix, source=epi, target=t1w)
    (check_rigid if dof == 6 else check_affine)(epi_to_t1w, 1)
    return epi_to_t1w


def white_matter(cortices: Collection[Cortex], grid: Grid) -> Volume:
    """The mask whose edge BBR uses. It must lie on the reference's grid."""
    named = dict(zip(HEMISPHERES, cortices, strict=False))
    white = voxel_layers(named, grid, "equidist").tissues == WHITE
    if not white.any():
        raise Unworkable(
            "The white surface encloses no voxel of the T1w image.",
            "Check that the surfaces lie on this T1w.",
        )
    return Volume(white, grid.affine)


def intensity_command(epi: Volume, t1w: Volume, start: Array | None) -> Any:
    """Write the inputs in the current folder. Turns are searched only from the headers."""
    first = np.eye(4) if start is None else start
    return _command(
        "intensity", epi, t1w, first, dof=6, cost="corratio", no_search=start is not None
    )


def bbr_command(epi: Volume, t1w: Volume, white: Volume, start: Array, dof: int) -> Any:
    """Write the inputs in the current folder, and give the command."""
    # A copy, because FSLDIR may hold characters that the shell would read.
    schedule = shutil.copyfile(settings_file("bbr.sch"), "bbr.sch")
    return _command(
        "bbr",
        epi,
        t1w,
        start,
        dof=dof,
        cost="bbr",
        wm_seg=write_input("white.nii", white).name,
        schedule=schedule,
        bbrtype="global_abs",  # grey matter may be the brighter tissue or the darker
    )


def _command(name: str, epi: Volume, t1w: Volume, start: Array, **inputs: Any) -> Any:
    first = nearest_rigid(start, epi.grid.center_mm)
    np.savetxt("start.mat", to_flirt(first, source=epi.grid, target=t1w.grid), fmt="%.10f")
    # FLIRT's schedules also try the headers' alignment, so the header holds the start too. Its
    # matrices know only a grid's size, voxel size and handedness, which a rigid move keeps.
    placed = epi.moved(first)
    return interface(
        "FLIRT",
        in_file=write_input("epi.nii", placed).name,
        in_weight=write_input("weight.nii", placed.like(_measured(epi))).name,
        reference=write_input("t1w.nii", t1w).name,
        in_matrix_file="start.mat",
        out_file=f"{name}.nii",
        out_matrix_file=f"{name}.mat",
        **inputs,
    )


def _measured(epi: Volume) -> Array:
    """Without the outermost voxels, so that BBR does not take a slab's face for a boundary."""
    inner = tuple(slice(1, -1) if size > 4 else slice(None) for size in epi.grid.shape)
    weight = np.zeros(epi.grid.shape, bool)
    weight[inner] = np.isfinite(epi.data[inner])
    return weight
