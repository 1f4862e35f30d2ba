from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.analysis.disparity import mixture
from bids_stereo.analysis.disparity.width import pool_slopes, tuning_p, width_slope
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Tuning
from tests.analysis.disparity.mixed_voxels import mixed_voxels
from tests.analysis.disparity.synthetic import COARSE, FINE, responses


def slope(*sessions, variant="default"):
    return width_slope(sessions, Tuning(variant=variant), 199, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("truth", "width", "case"),
    [(0.3, 5, {}), (0.6, 3, {"preferences": "normal"}), (0.3, 5, {"bias": 0.2, "blur": 0})],
)
def test_the_slope_is_recovered(truth, width, case):
    found = slope(mixed_voxels(slope=truth, width=width, **case))
    assert found.value == pytest.approx(truth, rel=0.3) and found.p < 0.01
    assert found.intercept_arcmin == pytest.approx(width, abs=1.5)
    assert found.interval[0] < truth < found.interval[1]


def test_a_constant_width_gives_no_slope_at_either_spacing_or_both():
    found = [slope(mixed_voxels(slope=0, levels=own, seed=3)) for own in (FINE, COARSE)]
    for own in (*found, pool_slopes(found)):
        assert own.reliable and own.p > 0.05
    assert abs(pool_slopes(found).value) < 0.05


def test_noise_with_veins_and_a_shared_profile_is_seldom_tuned():
    rng, hits = np.random.default_rng(0), 0
    for seed in range(200):
        data = responses("noise", runs=4, shape=(8, 8, 4), seed=seed)[0]
        gain, profiles = rng.lognormal(0, 0.5, 256), rng.normal(0, 0.15, (2, 6, 1))
        by_run = gain * (data.by_run + 1.5 + profiles[0]) + profiles[1]
        hits += tuning_p(replace(data, by_run=by_run), 99, rng) <= 0.05
    assert 1 <= hits <= 21


def test_noise_has_no_slope():
    found = slope(responses("noise")[0])
    assert not found.reliable and found.p == 1


def test_the_papers_variant_gives_a_line_even_for_noise():
    found = slope(responses("noise")[0], variant="paper")
    assert found.reliable and found.interval[0] <= found.value <= found.interval[1]


@pytest.mark.parametrize("levels", [(0, 4, 8, 12, 16), (-12, -4, 4, 12)])
def test_two_runs_and_other_levels_work(levels):
    found = slope(mixed_voxels(levels=levels, runs=2, side=20, signal=4))
    assert found.interval[0] < 0.3 < found.interval[1]


def test_too_few_levels_are_named():
    with pytest.raises(Unworkable, match="at least 4 levels"):
        slope(responses("noise", levels=(-3, 3))[0])


def test_the_gradient_is_that_of_the_likelihood():
    rng, levels = np.random.default_rng(0), np.linspace(-1, 1, 5)
    tuned, noise = rng.normal(0, 0.4, (30, 5)), rng.uniform(0.05, 0.2, (2, 30))
    tuned -= tuned.mean(axis=1, keepdims=True)
    voxels = mixture.Voxels(levels, tuned, rng.uniform(0, 2, 30), *noise)
    theta = mixture._prior(levels)[0]
    theta += rng.normal(0, 0.1, len(theta))
    steps = 1e-6 * np.eye(len(theta))
    ends = [[mixture._scores(theta + side * h, voxels)[0] for h in steps] for side in (1, -1)]
    np.testing.assert_allclose(
        mixture.gradient(theta, voxels), np.subtract(*ends) / 2e-6, atol=0.01
    )
