import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.preproc.smoothing import smooth_narrow


@pytest.mark.parametrize("shape", [(20, 13, 9), (1, 7, 2), (3, 1, 1)])
@pytest.mark.parametrize("sigmas", [(0.8, 0.5, 1.0), (0.0, 0.8, 0.0)])
def test_agrees_with_scipy(shape, sigmas):
    data = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.gaussian_filter(data, sigmas, mode="nearest", radius=2)
    assert np.allclose(smooth_narrow(data, np.array(sigmas)), expected, atol=1e-5)
