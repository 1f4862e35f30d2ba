"""A folded tissue in closed form, so that any pose can be imaged without interpolation."""

import numpy as np

from bids_stereo.core.space import Grid, Volume, apply_affine
from bids_stereo.preproc.rigid import rigid_matrix

# White matter, grey matter, fluid.
EPI, T1W = (0.75, 1.0, 1.3), (1.0, 0.6, 0.2)


def box(shape, voxel_mm, turn=(0.5, 0.1, -0.2)):
    affine = np.diag([-voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, rigid_matrix([0, 0, 0, *turn], np.zeros(3)) @ affine)


def scan(grid, head_to_scanner=None, *, contrast=EPI, brain=0, noise=0.05, seed=0, radius_mm=36):
    """An image whose tenfold coil bias stays with the scanner, wherever the head is."""
    points = grid.points()
    head = (
        points if head_to_scanner is None else apply_affine(np.linalg.inv(head_to_scanner), points)
    )
    folds = np.random.default_rng(brain)
    waves = folds.normal(size=(3, 24))
    waves *= 2 * np.pi / folds.uniform(10, 28, 24) / np.linalg.norm(waves, axis=0)
    phases = (head @ waves + folds.uniform(0, 2 * np.pi, 24)).astype(np.float32)
    level = np.cos(phases).sum(axis=1) / np.sqrt(12)
    white, grey, fluid = contrast
    image = white + (grey - white) * ramp(level / 0.2) + (fluid - grey) * ramp((level - 1) / 0.2)
    image *= ramp(radius_mm - np.linalg.norm(head * [1, 0.9, 1.1], axis=1))
    if contrast == EPI:
        image *= 10 ** (points[:, 1] / (2 * radius_mm))
    draws = np.random.default_rng([seed, 1]).normal(0, noise, (2, len(image)))
    return Volume(500 * np.hypot(image + draws[0], draws[1]).reshape(grid.shape), grid.affine)


def ramp(x):
    return (1 + np.tanh(x)) / 2
