"""An analytic head, which can be imaged in any pose with no interpolation."""

import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Grid, Volume, apply_affine
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix

CENTER_MM = np.array([10.0, -60.0, 5.0])


def slab(shape=(48, 44, 16), voxel_mm=(1, 1, 1), degrees=(0, 0, 0)):
    """A grid about the head's centre; a negative voxel size flips that axis."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * voxel_mm
    affine[:3, 3] = CENTER_MM - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def texture(points):
    """Plane waves of 5 to 25 mm, with a standard deviation of 1."""
    rng = np.random.default_rng(1)
    directions = rng.normal(size=(3, 24))
    waves = directions / np.linalg.norm(directions, axis=0) * 2 * np.pi / np.geomspace(5, 25, 24)
    phase = (points - CENTER_MM) @ waves + rng.uniform(0, 2 * np.pi, 24)
    return np.cos(phase.astype(np.float32)).sum(axis=-1) / np.sqrt(12)


def inside(points, radius_mm):
    """1 in a ball and 0 outside, with an edge about 2 mm wide."""
    return 0.5 - 0.5 * np.tanh(np.linalg.norm(points - CENTER_MM, axis=-1) - radius_mm)


def head(points, radius_mm=20):
    return (1 + 0.15 * np.tanh(texture(points))) * inside(points, radius_mm)


def coil(grid, ratio):
    """A gain (x, y, z) that falls from 1 to 1 / ratio along the second axis."""
    return np.broadcast_to(np.geomspace(1, 1 / ratio, grid.shape[1])[:, None], grid.shape)


def wander(count, size_mm, seed=0):
    """Transforms (count, 4, 4) that drift, with a sudden jump of ``size_mm`` in the middle."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(count, 6)) * 0.08
    steps[count // 2] = rng.choice([-1, 1], 6) / np.sqrt(3)
    parameters = np.cumsum(steps, axis=0) * size_mm * [1, 1, 1, 0.01, 0.01, 0.01]
    return np.array([rigid_matrix(row, CENTER_MM) for row in parameters])


def scan(grid, head_to_volumes, tissue=head, snr=np.inf, gain=1.0, seed=0):
    """A magnitude series; ``tissue`` is a function of points, or one for each volume."""
    rng = np.random.default_rng(seed)
    points = grid.points()
    data = np.empty((*grid.shape, len(head_to_volumes)), np.float32, order="F")
    for t, transform in enumerate(head_to_volumes):
        now = tissue if callable(tissue) else tissue[t]
        signal = now(apply_affine(np.linalg.inv(transform), points)).reshape(grid.shape) * gain
        real, imaginary = rng.standard_normal((2, *grid.shape), np.float32) / snr
        data[..., t] = np.hypot(signal + real, imaginary)
    return Volume(data, grid.affine)


def errors_mm(estimated, truth, points):
    """Each volume's RMS error, after the one change of reference that suits all best."""
    head_to_reference = np.mean(np.linalg.inv(estimated) @ truth, axis=0)
    pairs = zip(estimated @ head_to_reference, truth, strict=True)
    return np.array([displacement_mm(a, b, points) for a, b in pairs])
