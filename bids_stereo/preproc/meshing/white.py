"""The white surface: a closed mesh on the boundary between grey and white matter."""

import numpy as np

from bids_stereo.core.cortex import WHITE
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, apply_affine
from bids_stereo.preproc.mesh import adjacency, vertex_normals
from bids_stereo.preproc.meshing.fields import Fields
from bids_stereo.preproc.meshing.topology import COST_LIMITS, as_ball, largest_piece

ROUNDS = 10
# Between six voxels inside and two opposite ones outside, trilinear interpolation gives 0.75.
# A higher level keeps those two connected, as the mask's topology assumes.
MASK_LEVEL = 0.8


def euler_number(faces: Array) -> int:
    """Vertices - edges + faces: 2 for a sphere, and 2 less for each handle."""
    edges = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
    count = len(np.unique(edges[:, 0] * (int(faces.max()) + 1) + edges[:, 1]))
    return len(np.unique(faces)) - count + len(faces)


def white_mask(fields: Fields) -> Array:
    """The voxels inside the white surface. It is a ball, unless fixed voxels make a handle."""
    mask, fixed = fields.white > 0.5, fields.fixed > 0
    if not mask.any():
        raise Unworkable(
            "No white matter of a hemisphere is brighter than the cortex around it.",
            "Check the T1w and its segmentation.",
        )
    certainty = np.where(fixed, 2 * COST_LIMITS[-1], 2 * np.abs(fields.white - 0.5))
    return largest_piece(np.where(fixed, fields.fixed == WHITE, as_ball(mask, certainty)))


def white_surface(fields: Fields, mask: Array) -> tuple[Array, Array]:
    """Points (vertices, 3) in mm and faces, with the topology of ``mask`` but not its steps."""
    from skimage.measure import marching_cubes

    voxels, faces, _, _ = marching_cubes(
        mask.astype(np.float32), MASK_LEVEL, gradient_direction="ascent"
    )
    points, faces = apply_affine(fields.grid.affine, voxels), faces.astype(np.int64)
    # Where the topology was mended, the boundary follows the mask.
    share = np.where(mask == (fields.white > 0.5), fields.white, np.where(mask, 0.7, 0.3))
    neighbours = adjacency(faces, len(points))
    counts = neighbours @ np.ones((len(points), 1))
    corrected = fields.at(fields.fixed > 0, points)[:, None] > 0
    for done in range(ROUNDS):
        # Smoothing rounds off corners, so it ends early at corrections, which must hold.
        smoothing = np.where(corrected & (done >= ROUNDS / 2), 0, 0.5)
        points += smoothing * (neighbours @ points / counts - points)
        normals = vertex_normals(points, faces)
        # A share falls by about 1 in two voxels, so this step does not overshoot.
        outward_mm = (fields.at(share, points) - 0.5)[:, None] * fields.voxel_mm
        step_mm = outward_mm * normals
        points += (step_mm + neighbours @ step_mm / counts) / 2
    return points, faces
