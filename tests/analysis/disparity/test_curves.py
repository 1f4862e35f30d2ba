import numpy as np
import pytest
from scipy.optimize import least_squares

from bids_stereo.analysis.disparity.curves import fit_curves, gabor, paper_bounds
from tests.analysis.disparity.synthetic import FINE


def noisy_profiles(count):
    rng, levels = np.random.default_rng(0), np.array(FINE)
    centres, widths = rng.uniform(-18, 18, (count, 1)), rng.uniform(4, 14, (count, 1))
    profiles = np.exp(-0.5 * ((levels - centres) / widths) ** 2) + rng.normal(0, 0.1, (count, 6))
    return levels, profiles - profiles.mean(axis=1, keepdims=True), levels[profiles.argmax(axis=1)]


@pytest.mark.parametrize("carrier", [(0, 0), (0.025, 0.4)])
def test_a_known_curve_is_recovered(carrier):
    levels, truth = np.linspace(-15, 15, 13), np.array([[-0.3, 1.0, 2.0, 7.0, *carrier]])
    profiles = gabor(truth, levels)
    bounds = paper_bounds(levels, profiles, np.array([3.0]), carrier=any(carrier))
    np.testing.assert_allclose(fit_curves(levels, profiles, *bounds), truth, atol=1e-3)


def test_fits_keep_their_bounds_and_are_no_worse_than_scipys():
    levels, profiles, preferred = noisy_profiles(10)
    low, high = paper_bounds(levels, profiles, preferred, carrier=True)
    found = fit_curves(levels, profiles, low, high)
    assert np.all((found >= low) & (found <= high + 1e-12))
    for own, profile, *bounds in zip(found, profiles, low, high, strict=True):
        start = np.mean(bounds, axis=0)
        peer = least_squares(lambda p, y=profile: gabor(p, levels) - y, start, bounds=bounds)
        assert np.sum((gabor(own, levels) - profile) ** 2) <= 2 * peer.cost * (1 + 1e-4) + 1e-9
