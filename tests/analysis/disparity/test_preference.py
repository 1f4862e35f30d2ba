import numpy as np
import pytest

from bids_stereo.analysis.disparity.levels import common_levels, with_levels
from bids_stereo.analysis.disparity.preference import (
    mean_strength,
    noise_shares,
    preference_shares,
    voxel_strength,
)
from bids_stereo.analysis.disparity.responses import most_responsive
from bids_stereo.analysis.stats.permutation import relabel_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events
from tests.analysis.disparity.synthetic import responses


def test_columns_are_recovered_and_reliable():
    found, truth = responses("columns", shape=(12, 12, 4))
    assert np.corrcoef(found.preference_arcmin(), truth)[0, 1] > 0.8
    assert mean_strength(found.by_run, 199, np.random.default_rng(0)).p == 1 / 200


def test_noise_has_no_strength_and_no_favourite():
    sets = [responses("noise", runs=4, shape=(8, 8, 4), seed=seed)[0].by_run for seed in range(100)]
    found = [mean_strength(by_run, 99, np.random.default_rng(1)) for by_run in sets]
    assert sum(own.p < 0.05 for own in found) <= 11
    assert np.mean([own.value for own in found]) == pytest.approx(0, abs=0.02)
    np.testing.assert_allclose(np.mean([*map(preference_shares, sets)], axis=0), 1 / 6, atol=0.02)


def test_without_noise_strength_is_the_winners_lead():
    by_run = np.tile(np.array([1.0, 4, 1, 1])[:, None], (3, 1, 1))
    assert voxel_strength(by_run) == pytest.approx([3])


def test_the_choice_of_voxels_is_blind_to_the_levels():
    by_run = responses("columns", shape=(8, 8, 4))[0].by_run.astype(float)
    relabelled = relabel_runs(by_run, np.random.default_rng(0))
    np.testing.assert_array_equal(most_responsive(by_run, 50), most_responsive(relabelled, 50))


def levels(*texts, units=None):
    events = Events((0,) * len(texts), (1,) * len(texts), {"disparity": texts})
    return with_levels(events, units).columns["disparity"]


def test_levels_get_one_spelling_in_arcmin():
    assert levels("3", "+3.0", "-0", None, "-15.00") == ("3", "3", "0", None, "-15")
    assert levels("-0.25", "0.05", units="deg") == ("-15", "3")
    for text in ("near", "3 arcmin", "inf"):
        with pytest.raises(Unworkable, match=text):
            levels("3", text)


def test_a_short_run_does_not_take_its_missing_levels_from_the_others():
    whole = ["-15", "-3", "3", "15"]
    assert common_levels([whole, whole[:2], whole[::-1]]) == (whole, [0, 2])
    with pytest.raises(Unworkable, match="more than one"):
        common_levels([["3"], ["-3"]])


def test_a_level_with_less_noise_wins_less_often_in_noise():
    spread = np.array([1, 1, 0.5, 1, 1, 1])[:, None]
    by_run = np.random.default_rng(0).normal(size=(4, 6, 20_000)) * spread
    np.testing.assert_allclose(noise_shares(by_run), preference_shares(by_run), atol=0.01)


def test_two_runs_of_few_levels_go_before_one_of_many():
    assert common_levels([list("123456"), list("123")]) == (list("123"), [0, 1])
