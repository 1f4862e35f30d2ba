import numpy as np
import pytest
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Grid, Volume
from bids_stereo.simulate.patterns import Blobs
from bids_stereo.simulate.sampling import push, sample, subdivide


def tilted_grid():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [-0.7, 0.9, 1.3]
    affine[:3, 3] = [7, -2, 1]
    return Grid((12, 13, 9), affine)


def test_sampling_agrees_with_scipy_also_past_the_faces():
    data, grid = np.random.default_rng(0).random((9, 10, 11), np.float32), tilted_grid()
    peer = affine_transform(data, grid.affine, output_shape=grid.shape, order=1, mode="nearest")
    np.testing.assert_allclose(sample(Volume(data, np.eye(4)), grid), peer, atol=1e-5)


def test_blobs_match_the_closed_form_on_a_tilted_grid():
    grid, center = tilted_grid(), np.array([[2.0, 1, 5]])
    expected = 1 + 3 * np.exp(-((grid.points() - center) ** 2).sum(axis=1) / 32)
    blobs = Blobs(center, np.array([4.0]), np.array([3.0]), 1)
    np.testing.assert_allclose(blobs.on(grid).ravel(), expected, rtol=1e-5)


def test_subdividing_keeps_the_centre():
    grid = tilted_grid()
    fine = subdivide(grid, np.array([1, 2, 3]), np.array([2, 1, 0]))
    assert fine.shape == (16, 30, 27)
    np.testing.assert_allclose(fine.center_mm, grid.center_mm)


@pytest.mark.parametrize("axis", range(3))
def test_a_positive_shift_brings_signal_up_the_axis_from_beyond_the_face(axis):
    mass = np.zeros((1, 1, 20), np.float32)
    mass[..., 2:4] = 8
    mass = np.moveaxis(mass, -1, axis)
    pushed = push(mass, np.full_like(mass, 2.25), axis, parts=2, margin_voxels=2)
    np.testing.assert_allclose(pushed.ravel(), [0, 6, 2, 0, 0, 0])


def test_signal_is_conserved_even_where_it_folds_over():
    rng = np.random.default_rng(1)
    mass = np.pad(rng.random((3, 4, 20), np.float32), [(0, 0), (0, 0), (10, 10)])
    shift = rng.uniform(-3, 3, mass.shape).astype(np.float32)
    np.testing.assert_allclose(push(mass, shift, 2, 2, 0).sum(2), mass.sum(2) / 2, rtol=1e-5)


def test_stretched_signal_is_diluted():
    shift = np.linspace(-4, 4, 65, dtype=np.float32)[None, None, :64]
    np.testing.assert_allclose(push(np.ones_like(shift), shift, 2, 2, 0), 1 / 1.25, rtol=1e-5)
