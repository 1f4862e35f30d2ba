import numpy as np
import pytest
from scipy.stats import zscore

from bids_stereo.analysis.depth import viewing
from bids_stereo.analysis.depth.positions import positions
from bids_stereo.analysis.depth.selection import choose_in_folds, localized
from bids_stereo.analysis.depth.trials import glm_readout, trial_responses, window_readout
from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events


def design(onsets_s, labels=None, duration_s=3.0):
    events = Events(tuple(onsets_s), (duration_s,) * len(onsets_s), {})
    return make_design(events, labels or ["a"] * len(onsets_s), volumes=100, tr_s=2.0)


def test_a_response_is_the_mean_of_the_z_scored_volumes_in_its_window():
    series = 50 + np.random.default_rng(0).normal(size=(100, 4))
    series[3, 2], series[:, 3] = np.nan, 7
    readout = window_readout(design([10, 20.5]).since_s, (4, 8), 2.0)
    found, z = trial_responses(series, np.ones((100, 1)), readout), zscore(series[:, :2])
    np.testing.assert_allclose(found[:, :2], [z[7:9].mean(axis=0), z[13:15].mean(axis=0)])
    assert np.isnan(found[:, 2:]).all()


def test_a_window_that_leaves_the_run_has_no_response():
    readout = window_readout(design([-7, -4, 192, 193, 230]).since_s, (4, 8), 2.0)
    assert np.isfinite(readout).all(axis=1).tolist() == [False, True, True, False, False]


def test_a_window_between_volumes_takes_the_nearest():
    assert window_readout(design([10]).since_s, (4.2, 4.8), 2.0).argmax() == 7


def test_the_glm_separates_overlapping_trials():
    rng = np.random.default_rng(1)
    own, heights = design(np.cumsum(rng.uniform(5, 9, 24))), rng.normal(size=24)
    series = (100 + own.responses() @ heights + np.linspace(0, 0.1, 100))[:, None]
    found = trial_responses(series, own.nuisance, glm_readout(own))[:, 0]
    assert np.corrcoef(found, heights)[0, 1] > 0.999
    with pytest.raises(Unworkable, match="too fast"):
        glm_readout(design(np.arange(10, 150, 1.0)))


def test_the_geometry_gives_the_papers_table():
    found = viewing.disparity_arcmin(np.array([2 / 11, 2.0]), np.full(2, -1.5), 10, 0.8)
    assert found[0] == pytest.approx(35.88, abs=0.01)
    assert found[1] == pytest.approx(42.79, abs=0.04)  # the rounding of its x alone is worth 0.035
    assert viewing.disparity_arcmin(np.zeros(1), np.ones(1), 10, 0.8) < 0  # near
    assert viewing.azimuth_deg(np.array(5.0), np.array(5.0), 10) == pytest.approx(45)
    with pytest.raises(Unworkable, match="behind"):
        viewing.seen_x(np.zeros(1), np.array([12.0]), 10)


def test_positions_get_one_spelling_and_words_are_named():
    cells = ("+0.30", "0.30000000000000004", "\u22121.5", None)
    found = positions(Events((0,) * 4, (1,) * 4, {"position_z": cells}), "position_z")
    np.testing.assert_array_equal(found, [0.3, 0.3, -1.5, np.nan])
    with pytest.raises(Unworkable, match='"far"'):
        positions(Events((0,), (1,), {"position_z": ("far",)}), "position_z")


def test_the_localizer_finds_voxels_of_either_condition_and_few_others():
    own = design(np.arange(10, 180, 16), ["a", "b"] * 5 + ["a"], 8.0)
    gains = np.zeros((2, 2000))
    gains[0, :100] = gains[1, 100:200] = 2
    rng = np.random.default_rng(2)
    runs = [100 + own.task @ gains + rng.normal(size=(100, 2000)) for _ in range(2)]
    passed = localized([fit_series(series, own)[0] for series in runs], 0.05)
    assert passed[:200].all()
    assert passed[200:].sum() < 0.1 * passed.sum()


def test_a_fold_does_not_choose_by_the_run_that_it_tests():
    response = np.ones((3, 5))
    response[0, 4] = 100
    chosen = choose_in_folds(response, response + np.arange(5, 0, -1) / 10, 1)
    assert chosen[:, 4].tolist() == [False, True, True]
