import numpy as np
from scipy import stats

from bids_stereo.analysis.glm.contrasts import Contrast
from bids_stereo.analysis.glm.noise import of_white, remaining_squares, sum_of_squares, whiten


def test_z_has_the_tail_probability_of_t():
    t, dof = (grid.ravel() for grid in np.meshgrid(np.linspace(-25, 25, 201), 1.3 ** np.r_[3:35]))
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    np.testing.assert_allclose(Contrast(t, np.ones_like(t), dof).z, expected, atol=1e-7)


def test_a_readout_of_whitened_series_reads_the_same():
    readout, series = np.random.default_rng(0).normal(size=(2, 30, 30))
    np.testing.assert_allclose(of_white(readout, 0.9) @ whiten(series, 0.9), readout @ series)


def test_small_residuals_survive_a_large_response():
    full = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 4)))[0].astype(np.float32)
    basis, values = full[:, :3], full[:, :1] * np.float32([1, 1e4]) + full[:, 3:]
    squares = sum_of_squares(values), sum_of_squares(basis.T @ values)
    np.testing.assert_allclose(remaining_squares(basis, values, *squares), 1, rtol=1e-2)
