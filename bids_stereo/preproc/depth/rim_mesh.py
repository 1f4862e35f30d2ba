"""Open white and pial meshes from a rim."""

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from bids_stereo.core.cortex import GREY, HEMISPHERES, WHITE, Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.depth.ribbon import Ribbon, read_ribbon
from bids_stereo.preproc.mesh import adjacency, area_vectors, smooth
from bids_stereo.preproc.resample import sample

SPACING_MM = 0.75
LEAST_TRIANGLES = 10
# A piece with more than this share on each side of the midline is two hemispheres that touch.
MOST_OVERHANG = 0.25


def cortex_from_rim(rim: Volume, midline_x_mm: float) -> dict[str, Cortex]:
    """The hemispheres "L" and "R" that the rim covers.

    The surface at half the thickness is meshed, and each vertex is joined to its nearest points on
    the two boundaries. A connected piece goes whole to the side on which most of it lies, because
    an occipital pole often crosses the midline.
    """
    ribbon = read_ribbon(rim)
    mid, faces = _mid_surface(ribbon)
    mid = smooth(mid, adjacency(faces, len(mid)), 1)  # Marching cubes leaves slivers.
    ways = np.column_stack(
        [sample(ribbon.image(way), mid) for way in (*ribbon.to_white_mm.T, *ribbon.to_csf_mm.T)]
    )
    faces = faces[np.isfinite(ways).all(axis=1)[faces].all(axis=1)]
    neighbours = adjacency(faces, len(mid))
    ways = smooth(ways, neighbours, 2)  # Nearest points scatter by about a voxel.
    white, pial = mid + ways[:, :3], mid + ways[:, 3:]
    if np.sum(area_vectors(mid, faces) * (pial - white)[faces[:, 0]]) < 0:
        faces = faces[:, ::-1]
    pieces = connected_components(neighbours)[1][faces[:, 0]]
    sizes = np.bincount(pieces)[pieces]
    right = mid[faces, 0].mean(axis=1) > midline_x_mm
    share = np.bincount(pieces, right)[pieces] / sizes
    right = np.where(np.minimum(share, 1 - share) > MOST_OVERHANG, right, share > 0.5)
    cortices = {}
    for name, side in zip(HEMISPHERES, (~right, right), strict=True):
        used, corners = np.unique(faces[side & (sizes >= LEAST_TRIANGLES)], return_inverse=True)
        if used.size:
            cortices[name] = Cortex(white[used], pial[used], corners.reshape(-1, 3))
    if not cortices:
        raise _too_small()
    return cortices


def _mid_surface(ribbon: Ribbon) -> tuple[Array, Array]:
    """The level of half the thickness, which runs on beyond grey matter where the rim is open."""
    from skimage.measure import marching_cubes

    box = ndimage.find_objects((ribbon.tissues > 0).astype(np.uint8))[0]
    tissues, voxel_mm = ribbon.tissues[box], ribbon.grid.voxel_mm
    field = np.where(tissues == GREY, ribbon.image(ribbon.fractions).data[box], tissues != WHITE)
    known = ndimage.distance_transform_edt(
        tissues == 0, voxel_mm, return_distances=False, return_indices=True
    )
    # Samples reach almost to the outer faces of the voxels, so that one slice has a width too.
    spans = np.array(tissues.shape) - 0.02
    counts = np.maximum(np.rint(spans * voxel_mm / SPACING_MM), 1).astype(int)
    steps = spans / counts
    coarse = ndimage.affine_transform(
        field[tuple(known)], np.diag(steps), -0.49, tuple(counts + 1), order=1, mode="nearest"
    )
    if not coarse.min() < 0.5 < coarse.max():
        raise _too_small()
    points, faces, _, _ = marching_cubes(coarse, 0.5)
    voxels = points * steps - 0.49 + [part.start for part in box]
    return apply_affine(ribbon.grid.affine, voxels), faces.astype(np.int64)


def _too_small() -> Unworkable:
    return Unworkable(
        "The rim has too little grey matter between its borders to make a surface.",
        "Segment a larger piece of cortex, and check the voxel size in the rim's header.",
    )
