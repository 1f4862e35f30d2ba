import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from bids_stereo.analysis.laminar.profile import depth_profile

DEPTH = np.linspace(0, 1, 2001)


def test_a_parabola_gives_its_closed_form_bin_means():
    profile = depth_profile(np.tile(DEPTH**2, (2, 1)), DEPTH, 5)
    edges = np.linspace(0, 1, 6)
    np.testing.assert_allclose(profile.values, np.diff(edges**3) / 3 / 0.2, atol=1e-3)
    assert profile.units.sum() == len(DEPTH)


def test_noise_that_neighbours_share_is_significant_at_the_nominal_rate():
    rng = np.random.default_rng(0)
    noise = gaussian_filter1d(rng.normal(size=(200, 4, len(DEPTH))), 20)
    p = np.array([depth_profile(runs, DEPTH, 5).p for runs in noise])
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.02)


def test_unmeasured_units_and_empty_bins_are_left_out():
    by_run = np.array([[1.0, 100, 5, 7], [3, np.nan, 5, 7]])
    profile = depth_profile(by_run, np.array([0.1, 0.1, 1.0, np.nan]), 3)
    np.testing.assert_array_equal(profile.values, [2, np.nan, 5])
    np.testing.assert_array_equal(profile.units, [1, 0, 1])
