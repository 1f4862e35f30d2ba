import numpy as np
import pytest

from bids_stereo.core.space import Grid, Volume
from bids_stereo.preproc.regions import mask_on_grid
from bids_stereo.preproc.rigid import rigid_matrix


@pytest.mark.parametrize("value", [1, 255])
def test_a_ball_keeps_its_place_and_size_on_a_flipped_oblique_grid(value):
    center = np.array([14.0, 9.0, 11.0])
    fine = Grid((48, 48, 48), np.diag([0.5, 0.5, 0.5, 1]))
    ball = (np.linalg.norm(fine.points() - center, axis=1) < 6).reshape(fine.shape)
    flipped = np.array([[-1.0, 0, 0, 25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    slab = Grid((26, 26, 26), rigid_matrix(np.array([0, 0, 0, 0.4, 0.1, 0.2]), center) @ flipped)
    points = slab.points(mask_on_grid(Volume(ball * np.float32(value), fine.affine), slab))
    np.testing.assert_allclose(points.mean(axis=0), center, atol=0.1)
    assert len(points) == pytest.approx(4 / 3 * np.pi * 6**3, rel=0.04)
