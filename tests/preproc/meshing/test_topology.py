import numpy as np
import pytest
from scipy import ndimage
from skimage import measure

from bids_stereo.preproc.meshing.topology import as_ball


def mended(mask):
    return as_ball(mask, np.ones(mask.shape))


def block():
    mask = np.zeros((30, 30, 24), bool)
    mask[4:26, 4:26, 4:8] = True
    return mask


def test_a_narrow_hole_is_plugged_and_a_thin_handle_is_cut():
    mask = block()
    mask[20, 20] = False
    mask[6, 6:20, 8:20] = True
    mask[6, 7:19, 8:19] = False
    assert measure.euler_number(mask, connectivity=1) == -1
    ball = mended(mask)
    assert measure.euler_number(ball, connectivity=1) == 1
    assert (ball & ~mask).sum() == 1
    assert (mask & ~ball).sum() == 1


def test_a_ball_is_left_alone():
    assert np.array_equal(mended(block()), block())


@pytest.mark.parametrize("seed", range(3))
def test_a_sponge_becomes_one_piece_without_handles_or_cavities(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(20, 22, 24)), 0.8)
    mask = np.pad(noise > 0, 3)
    assert measure.euler_number(mask, connectivity=1) < -20
    ball = mended(mask)
    assert measure.euler_number(ball, connectivity=1) == 1
    assert ndimage.label(ball)[1] == ndimage.label(~ball, np.ones((3, 3, 3)))[1] == 1
    assert (ball != mask).sum() < 0.25 * mask.sum()
