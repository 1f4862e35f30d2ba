"""The field from scans of opposite phase encoding, by topup."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume
from bids_stereo.engines.checks import check_field, check_rigid
from bids_stereo.engines.convert import fieldmap_from, write_input
from bids_stereo.engines.fsl.package import interface, read_matrix
from bids_stereo.engines.programs import run, scratch
from bids_stereo.io.images import read_volume
from bids_stereo.io.transforms import from_flirt
from bids_stereo.preproc.distortion import FieldMap
from bids_stereo.preproc.distortion.fieldmap import extend
from bids_stereo.preproc.distortion.reversed import opposed_pair
from bids_stereo.preproc.resample import resample

READOUT_RANGE_S = (0.01, 0.2)  # what eddy holds to be realistic, and no topup is known to refuse
MOST_TILT_DEGREES = 5.0
_REMEDY = "Use the built-in engine for distortion, which takes each scan on its own grid."


@dataclass(frozen=True, eq=False)
class Stack:
    """The scans as topup needs them: on one left-handed grid of even size, not encoded along z.

    FSL reverses the first axis of a right-handed image as it reads it, and the acquisition table
    refers to the axes after that. In a left-handed image they are the file's own.
    """

    scans: Volume  # (x, y, z, scans)
    table: Array  # (scans, 4): a unit vector along the stack's axes, and the readout time in s
    hz_per_unit: float  # of topup's field; 1 unless the readout times were scaled into its range
    grid: Grid  # the first scan's


def field_from_reversed(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> FieldMap:
    stack = stack_scans(scans)
    with scratch():
        finished = run(command(stack))
        with finished.reading():
            field_hz = to_field(stack, read_volume(Path(finished.outputs.out_field)))
            matrices = np.array([read_matrix(path) for path in finished.outputs.out_mats])
            field_to_scans = to_places(stack, matrices)
    return fieldmap_from(field_hz, scans, list(field_to_scans))


def stack_scans(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> Stack:
    opposed_pair(scans)
    grid = scans[0][0].grid
    steps = np.array([_voxels_per_hz(image, encoding, grid) for image, encoding in scans])
    free = np.flatnonzero(~steps.any(axis=0))
    if not free.size:
        raise Unworkable("topup cannot use phase encoding along all three axes.", _REMEDY)
    order = [*(axis for axis in range(3) if axis != free[-1]), int(free[-1])]
    data = np.stack([_on_grid(image, grid) for image, _ in scans], axis=3).transpose(*order, 3)
    affine, steps = grid.affine[:, [*order, 3]].astype(float), steps[:, order]
    if np.linalg.det(affine) > 0:
        data, steps = data[::-1], steps * [-1, 1, 1]
        affine[:, 3] += affine[:, 0] * (len(data) - 1)
        affine[:, 0] *= -1
    data = np.pad(data, [*((0, size % 2) for size in data.shape[:3]), (0, 0)], mode="edge")
    readouts_s = np.abs(steps).max(axis=1)
    # Only the product of field and time is fitted, so the one can make up for the other.
    shortest, longest = READOUT_RANGE_S
    scale = min(max(1.0, shortest / readouts_s.min()), longest / readouts_s.max())
    table = np.column_stack([np.sign(steps).astype(int), readouts_s * scale])
    return Stack(Volume(data, affine), table, float(scale), grid)


def _voxels_per_hz(image: Volume, encoding: PhaseEncoding, grid: Grid) -> Array:
    """A scan's shift (3,) in the voxels of ``grid``, along the nearest of its axes."""
    mm_per_hz = image.affine[:3, encoding.axis] * encoding.voxels_per_hz
    step = np.linalg.solve(grid.affine[:3, :3], mm_per_hz)
    along_mm = np.abs(step) * grid.voxel_mm
    tilt = np.degrees(np.arccos(min(along_mm.max() / np.linalg.norm(along_mm), 1)))
    if tilt > MOST_TILT_DEGREES:
        raise Unworkable(
            f"The scans' phase-encoding axes are tilted by {tilt:.0f} degrees against each other, "
            "but topup needs them on one grid.",
            _REMEDY,
        )
    return np.where(np.arange(3) == along_mm.argmax(), step, 0)


def _on_grid(image: Volume, grid: Grid) -> Array:
    data = image.data if image.grid.matches(grid) else resample(image, grid, None, "lanczos").data
    measured = np.isfinite(data)
    if not measured.any():
        raise Unworkable(
            "The scans of opposite phase encoding do not overlap.",
            "Check that they belong to one session and were planned on the same slices.",
        )
    return extend(data, measured)  # zeros would be an edge that topup tries to match


def command(stack: Stack) -> Any:
    """Write the inputs in the current folder, and give the command."""
    np.savetxt("acquisition.txt", stack.table, fmt="%d %d %d %.8f")
    return interface(
        "TOPUP",
        in_file=write_input("scans.nii", stack.scans).name,
        encoding_file="acquisition.txt",
        config="b02b0.cnf",
    )


def to_field(stack: Stack, field: Volume) -> Volume:
    """topup's ``--fout`` in Hz on the first scan's grid. Its sign and space are already ours."""
    check_field(field, stack.scans.grid)
    voxels = np.rint(stack.scans.grid.to_voxels(stack.grid.points())).astype(int)
    values = field.data[tuple(voxels.T)].reshape(stack.grid.shape)
    return Volume(values * stack.hz_per_unit, stack.grid.affine)


def to_places(stack: Stack, matrices: Array) -> Array:
    """The head's place in each scan; ``--rbmout`` leads from each scan to the first."""
    to_first = from_flirt(matrices, source=stack.scans.grid, target=stack.scans.grid)
    check_rigid(to_first, len(stack.table))
    return np.linalg.inv(to_first)
