"""Carrying labels and values between meshes whose spheres are registered to each other."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_MOST_RADIUS_SPREAD = 0.05  # an inflated hemisphere's is several times this


def directions(points: Array) -> Array:
    """Unit vectors (vertices, 3) from a sphere's centre to its points.

    The centre is fitted, because the points' mean lies towards the side where they crowd.
    """
    design = np.column_stack([2 * points, np.ones(len(points))])
    offsets = points - np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(offsets, axis=1)
    if not radii.std() < _MOST_RADIUS_SPREAD * radii.mean():
        raise Unworkable("The mesh is not a sphere.", "Use the file as recon-all wrote it.")
    return offsets / radii[:, None]


def nearest(source: Array, target: Array) -> Array:
    """For each of the ``target`` directions, the index of the closest in ``source``."""
    return np.asarray(KDTree(source).query(target)[1])


def pool(values: Array, source: Array, target: Array) -> Array:
    """Means (maps, targets) of ``values`` (maps, sources) over each target vertex's cell.

    A cell holds the source vertices that are closest to its target, or the one that the target is
    closest to if there are none. It is NaN unless at least half of it has every value.
    """
    owners = nearest(target, source)
    empty = np.setdiff1d(np.arange(len(target)), owners)
    rows = np.concatenate([owners, empty])
    columns = np.concatenate([np.arange(len(source)), nearest(source, target[empty])])
    cells = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(target), len(source)))
    known = np.isfinite(values).all(axis=0)
    counts = cells @ known.astype(float)
    means = (cells @ np.where(known, values, 0).T).T / np.maximum(counts, 1)
    return np.where(2 * counts >= cells.sum(axis=1), means, np.nan)


def azimuthal_deg(points: Array, centre: Array) -> Array:
    """Directions as (vertices, 2) on a plane, at their true angular distance from ``centre``.

    The sphere is seen from outside, with its z axis up.
    """
    right = np.cross([0.0, 0.0, 1.0], centre)
    right /= np.linalg.norm(right)
    bearing = np.arctan2(points @ np.cross(centre, right), points @ right)
    distance_deg = np.degrees(np.arccos(np.clip(points @ centre, -1, 1)))
    return distance_deg[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
