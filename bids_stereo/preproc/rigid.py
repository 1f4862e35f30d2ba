"""Rigid transforms and their six parameters.

The parameters are translations along x, y and z in mm, then right-handed rotations about x, y and z
in radians, on the world's RAS axes. A point is turned about the centre (x first, z last), and then
translated.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Array, apply_affine


def rigid_matrix(params6: Array, center_mm: Array) -> Array:
    """The 4 x 4 matrix of six parameters."""
    parameters = np.array(params6, float)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    matrix[:3, 3] = parameters[:3] + center_mm - matrix[:3, :3] @ center_mm
    return matrix


def rigid_parameters(matrix: Array, center_mm: Array) -> Array:
    """The six parameters of a rigid 4 x 4 matrix; the inverse of `rigid_matrix`."""
    angles = Rotation.from_matrix(np.array(matrix[:3, :3])).as_euler("xyz")
    return np.concatenate([apply_affine(matrix, center_mm) - center_mm, angles])


def displacement_mm(a: Array, b: Array, points: Array) -> float:
    """The RMS distance between the places to which two transforms take points (n, 3)."""
    return float(np.sqrt(np.mean(np.sum(apply_affine(a - b, points) ** 2, axis=-1))))
