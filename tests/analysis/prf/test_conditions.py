from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.analysis.prf.conditions import nearest_units, size_curve, size_ratio
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Conditions
from tests.analysis.prf.two_tasks import RADIUS_DEG, XYZ_MM, fitted


@pytest.fixture(scope="module")
def reference():
    return fitted(np.random.default_rng(0), 1, 2)


def ratio(task, reference, **settings):
    return size_ratio(task, reference, XYZ_MM, RADIUS_DEG, Conditions(**settings))


def test_a_fifth_more_is_found_with_two_runs(reference):
    found = ratio(fitted(np.random.default_rng(1), 1.2, 1), reference)
    assert found.p < 0.05 and found.interval[0] < 1.2 < found.interval[1]


def test_a_weaker_signal_is_no_difference(reference):
    found = ratio(fitted(np.random.default_rng(2), 1, 0.8), reference)
    assert found.p > 0.05 and found.interval[0] < 1 < found.interval[1]


@pytest.mark.parametrize(("snr", "cause"), [(0, "Too few units"), (0.45, "no bound")])
def test_noise_and_sizes_that_do_not_repeat_have_no_test(reference, snr, cause):
    with pytest.raises(Unworkable, match=cause):
        ratio(fitted(np.random.default_rng(3), 1, snr), reference)


@pytest.mark.parametrize("scales", [(1.2, 1.44, 1.44), (1.2, 1.0, 1.44)])
def test_a_difference_that_shrinks_with_more_data_or_is_in_one_half_is_none(reference, scales):
    task = [
        replace(fit, sigma_deg=scale * fit.sigma_deg)
        for fit, scale in zip(reference, scales, strict=True)
    ]
    found = ratio(task, reference)
    assert found.ratio > 1.15 and found.p > 0.05


def test_a_region_within_one_block_is_refused(reference):
    with pytest.raises(Unworkable, match="cubes of 50 mm"):
        ratio(reference, reference, block_mm=50)


def test_the_line_is_exact_however_units_lie_in_their_bins():
    eccentricity = np.append(np.linspace(0, 1.7, 100) ** 2, 7)
    curve = size_curve(eccentricity, 0.5 + 0.3 * eccentricity, 0.75)
    assert curve.line == pytest.approx((0.3, 0.5))
    assert curve.eccentricity_deg.tolist() == [0.375, 1.125, 1.875, 2.625]


def test_voxels_match_only_where_slabs_overlap():
    points = XYZ_MM[[5, 5]] + [[0.6, 0.6, 0.6], [0, 0, 2]]
    assert nearest_units(points, XYZ_MM, np.random.default_rng(0)).tolist() == [5, -1]
