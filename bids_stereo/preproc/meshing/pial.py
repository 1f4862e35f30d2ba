"""The pial surface: each white vertex is carried outward until the grey matter ends.

Paths follow the gradient of the smoothed distance from the white surface, whose lines do not cross.
The distance stops rising midway between the banks of a sulcus, even if no CSF shows there.
"""

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bids_stereo.core.cortex import CSF, GREY, LEAST_THICKNESS_MM, Cortex
from bids_stereo.core.space import Array
from bids_stereo.preproc.mesh import adjacency, area_vectors, smooth, vertex_areas, vertex_normals
from bids_stereo.preproc.meshing.fields import Fields

THINNEST_MM, THICKEST_MM = 1.0, 5.0  # of human cortex (Fischl and Dale 2000)
THICKEST_FIXED_MM = 8.0  # where a correction asks for more
STEP_MM = 0.2
DISTANCE_SIGMA_VOXELS = 0.7
LEAST_SLOPE = 0.3  # of the distance along a path: 1 in the open, 0 on the midline of a sulcus
THICKNESS_SIGMA_MM = 1.2
WALL_SIGMA_MM = 2.0
UNFOLDING_ROUNDS = 30


def pial_surface(fields: Fields, mask: Array, white_mm: Array, faces: Array) -> Array:
    """Points (vertices, 3) that match ``white_mm``, and equal them where there is no cortex."""
    neighbours = adjacency(faces, len(white_mm))

    def blurred(values: Array, sigma_mm: float) -> Array:
        # One averaging of neighbours spreads a value by about 0.6 voxels along each axis.
        rounds = round((sigma_mm / (0.6 * fields.voxel_mm)) ** 2)
        return smooth(values.astype(float), neighbours, rounds)

    normals = vertex_normals(white_mm, faces)
    reach_mm = THICKEST_FIXED_MM if (fields.fixed == GREY).any() else THICKEST_MM
    distance_mm = _distance_mm(fields, mask, white_mm, reach_mm)
    paths, midline_mm = _paths(fields, distance_mm, white_mm, normals, neighbours, reach_mm)
    found_mm = np.minimum(_length_above_half(fields.at(fields.brain, paths)), midline_mm)
    least_mm, most_mm = _fixed_limits(fields, paths)
    # A voxel between paths is taken in only if all the paths around it are long enough.
    least_mm = np.maximum(least_mm, neighbours.multiply(least_mm).max(axis=1).toarray().ravel())
    most_mm = np.minimum(most_mm, midline_mm)
    wall = blurred(_without_cortex(fields, white_mm, found_mm, neighbours), WALL_SIGMA_MM)
    # The few paths from the tip of a blade fan out over a whole crown, and count accordingly.
    areas = vertex_areas(_along(paths, found_mm), faces) + 1e-6
    length_mm = blurred(areas * found_mm, THICKNESS_SIGMA_MM) / blurred(areas, THICKNESS_SIGMA_MM)
    length_mm = np.clip(length_mm, THINNEST_MM, THICKEST_MM)
    length_mm *= np.clip(2 - 4 * wall, 0, 1)
    length_mm = np.minimum(np.maximum(length_mm, least_mm), most_mm)
    length_mm[(length_mm < LEAST_THICKNESS_MM) & (wall > 0.25)] = 0
    free = length_mm > least_mm
    return _unfolded(fields, Cortex(white_mm, _along(paths, length_mm), faces), neighbours, free)


def _without_cortex(
    fields: Fields, white_mm: Array, found_mm: Array, neighbours: csr_array
) -> Array:
    """The vertices on a cut, on bare white matter, or on the nuclei that adjoin those."""
    # White matter that borders CSF, as the callosum does, has a grey edge of partial volume.
    bare = found_mm < 0.7 * fields.voxel_mm
    wall = bare | (fields.at(fields.interior, white_mm) > 0.1)
    # A ventricle can also touch cortex from within, as it does in the calcarine sulcus.
    _, pieces = connected_components(neighbours[wall][:, wall])
    wall[wall] = (np.bincount(pieces, bare[wall]) > 0.25 * np.bincount(pieces))[pieces]
    return wall | bare


def _paths(
    fields: Fields,
    distance_mm: Array,
    white_mm: Array,
    normals: Array,
    neighbours: csr_array,
    reach_mm: float,
) -> tuple[Array, Array]:
    """Paths (steps, vertices, 3), and the length at which each meets those of another bank."""
    slopes = np.gradient(distance_mm, fields.voxel_mm)
    to_world = fields.grid.affine[:3, :3].T / fields.voxel_mm
    steps = round(reach_mm / STEP_MM)
    paths = np.empty((steps + 1, *white_mm.shape))
    paths[0], heading = white_mm, normals
    rise = np.empty((steps + 1, len(white_mm)), np.float32)
    for step in range(steps + 1):
        slope = np.column_stack([fields.at(image, paths[step]) for image in slopes]) @ to_world
        # Within a blade or a sulcus one voxel wide the grid cannot tell the slope; normals can.
        trust = min(step * STEP_MM / fields.voxel_mm, 1)
        slope = trust * slope + (1 - trust) * normals
        rise[step] = np.einsum("ij,ij->i", slope, heading)
        heading = smooth(slope + heading, neighbours, 1)
        heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-9)
        if step < steps:
            paths[step + 1] = paths[step] + STEP_MM * heading
    # The slope passes LEAST_SLOPE this far before the smoothed ridge.
    shortfall_mm = LEAST_SLOPE * 1.25 * fields.voxel_mm
    midline_mm = _length_above_half(rise + (0.5 - LEAST_SLOPE)) + shortfall_mm
    return paths, np.minimum(midline_mm, reach_mm)


def _distance_mm(fields: Fields, mask: Array, white_mm: Array, reach_mm: float) -> Array:
    """The smoothed distance from the white surface, negative inside it."""
    far_mm = reach_mm + 3 * fields.voxel_mm
    near = ndimage.distance_transform_edt(~mask, fields.voxel_mm) < far_mm
    near &= ~ndimage.binary_erosion(mask, iterations=2)
    distance = np.where(mask, 2 * fields.voxel_mm, far_mm).astype(np.float32)
    distance[near] = KDTree(white_mm).query(fields.grid.points(near))[0]
    return ndimage.gaussian_filter(np.where(mask, -distance, distance), DISTANCE_SIGMA_VOXELS)


def _length_above_half(values: Array) -> Array:
    """How far along each path values (steps, vertices) first fall below 0.5, in mm."""
    below = values < 0.5
    first, vertices = below.argmax(axis=0), np.arange(values.shape[1])
    before, after = values[np.maximum(first - 1, 0), vertices], values[first, vertices]
    steps = np.maximum(first - 1 + (before - 0.5) / np.maximum(before - after, 1e-6), 0)
    return np.where(below.any(axis=0), steps, len(values) - 1) * STEP_MM


def _fixed_limits(fields: Fields, paths: Array) -> tuple[Array, Array]:
    """The lengths that take in the fixed grey matter on each path, and leave out fixed CSF."""
    most_mm = _length_above_half(1 - fields.at(fields.fixed == CSF, paths))
    grey = fields.at(fields.fixed == GREY, paths)
    return (len(paths) - 1) * STEP_MM - _length_above_half(1 - grey[::-1]), most_mm


def _along(paths: Array, length_mm: Array) -> Array:
    steps, vertices = length_mm / STEP_MM, np.arange(paths.shape[1])
    whole = np.minimum(steps.astype(int), len(paths) - 2)
    start = paths[whole, vertices]
    return start + (steps - whole)[:, None] * (paths[whole + 1, vertices] - start)


def _unfolded(fields: Fields, cortex: Cortex, neighbours: csr_array, free: Array) -> Array:
    """Relax the ``free`` pial points around triangles that turned over where paths crowd."""
    pial_mm, faces = cortex.pial_mm.copy(), cortex.faces
    outward = area_vectors(cortex.white_mm, faces)
    counts, dura = neighbours.sum(axis=1)[:, None], fields.fixed == CSF
    for _ in range(UNFOLDING_ROUNDS):
        folded = np.zeros(len(pial_mm))
        folded[faces[np.einsum("ij,ij->i", area_vectors(pial_mm, faces), outward) < 0]] = 1
        moving = np.flatnonzero(free & (neighbours @ folded > 0))
        relaxed = neighbours[moving] @ pial_mm / counts[moving]
        allowed = fields.at(dura, relaxed) < 0.5
        allowed &= np.linalg.norm(relaxed - cortex.white_mm[moving], axis=1) <= THICKEST_MM
        pial_mm[moving[allowed]] = relaxed[allowed]
    return pial_mm
