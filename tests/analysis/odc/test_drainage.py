import numpy as np
import pytest

from bids_stereo.analysis.odc.drainage import deconvolve, leak_matrix, peak_stability


def test_a_measured_profile_of_ones_gives_the_published_vector():
    assert deconvolve(np.ones(5), leak_matrix()) == pytest.approx(
        [1, 0.684, 0.547, 0.277, 0.163], abs=6e-4
    )


def test_an_empty_bin_spoils_only_itself_and_those_above():
    found = deconvolve(np.array([[1, 1, np.nan, 1, 1]]), leak_matrix())[0]
    assert found[:2] == pytest.approx([1, 0.684], abs=6e-4)
    assert np.isnan(found[2:]).all()


def test_a_marked_peak_survives_wrong_weights_and_a_slight_one_does_not():
    leak, rng = leak_matrix(), np.random.default_rng(0)
    marked, slight = (
        peak_stability((np.eye(5) + leak) @ [1, 1, height, 1, 1], leak, 0.3, 500, rng)
        for height in (2, 1.02)
    )
    assert marked == 1
    assert slight < 0.5
