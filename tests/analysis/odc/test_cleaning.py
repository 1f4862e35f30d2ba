import numpy as np
import pytest
from scipy.signal import lfilter, savgol_filter

from bids_stereo.analysis.glm.contrasts import contrast
from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.analysis.odc.cleaning import make_cleaner
from bids_stereo.analysis.odc.eyes import LEFT_MINUS_RIGHT, eyes_shown, with_eyes
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Cleaning

DURATIONS = np.repeat([12.0, 16, 20, 24, 20, 16, 12], 2)
EVENTS = Events(
    tuple(12 + np.cumsum(DURATIONS) - DURATIONS), tuple(DURATIONS), {"eye": ("right", "left") * 7}
)
DESIGN = make_design(EVENTS, EVENTS.columns["eye"], volumes=66, tr_s=4.0)


def confounds(rng):
    return {f"c{k}": rng.normal(size=66).cumsum() for k in range(14)}


def fit(series, cleaner):
    return fit_series(cleaner.detrended(series), cleaner.filtered(DESIGN))[0]


def test_cleaning_is_scipys_filter_in_percent():
    series = 500 + np.random.default_rng(0).normal(size=(66, 5)).cumsum(axis=0)
    expected = (series - savgol_filter(series, 31, 3, axis=0)) / series.mean(axis=0) * 100
    cleaned = make_cleaner(66, 4.0, {}, Cleaning()).cleaned(series)
    np.testing.assert_allclose(cleaned, expected, atol=1e-5)


def test_a_shared_confound_is_removed_and_a_gap_stays_in_its_unit():
    rng = np.random.default_rng(1)
    source = rng.normal(size=66)
    table = confounds(rng) | {f"copy{k}": source * (k + 1) for k in range(6)}
    series = np.tile(100 + source[:, None], 3)
    series[5, 2] = np.nan
    cleaned = make_cleaner(66, 4.0, table, Cleaning()).cleaned(series)
    assert cleaned[:, 0].std() < 0.1 * source.std()
    assert np.isnan(cleaned[:, 2]).all()


def test_effects_keep_their_size_under_a_drift():
    drift = 3 * np.linspace(-1, 1, 66) ** 3
    signal = DESIGN.task @ [2.0, 1.0] + drift
    rng = np.random.default_rng(2)
    series = 100 + (signal - signal.mean())[:, None] + 0.1 * rng.normal(size=(66, 500))
    effects = fit(series, make_cleaner(66, 4.0, confounds(rng), Cleaning())).effects
    np.testing.assert_allclose(effects.mean(axis=1), [2, 1], atol=0.03)


def test_a_late_response_to_both_eyes_favours_neither():
    late = 3 * DESIGN.responses(1.5).sum(axis=1)
    series = 100 + late[:, None] + 0.1 * np.random.default_rng(4).normal(size=(66, 2000))
    left, right = fit(series, make_cleaner(66, 4.0, {}, Cleaning())).effects.mean(axis=1)
    assert abs(left - right) < 0.01


@pytest.mark.parametrize("rho", [0.0, 0.4])
def test_noise_is_significant_at_its_nominal_rate(rho):
    rng = np.random.default_rng(3)
    fits = [
        fit(
            100 + lfilter([1], [1, -rho], rng.normal(size=(66, 8000)), axis=0),
            make_cleaner(66, 4.0, confounds(rng), Cleaning()),
        )
        for _ in range(4)
    ]
    share = np.mean(np.abs(contrast(fits, LEFT_MINUS_RIGHT).z) > 1.96)
    assert 0.035 < share < 0.065


def test_a_window_too_short_is_named():
    with pytest.raises(Unworkable, match="window_s"):
        make_cleaner(66, 4.0, {}, Cleaning(window_s=12))


@pytest.mark.parametrize(
    ("columns", "eyes"),
    [
        ({"eye": ("Left", "R", None)}, ("left", "right", None)),
        ({"eye": ("left", "both", "right")}, ("left", "both", "right")),
        ({"trial_type": ("eye_R", "left", "eye_L")}, ("right", "trial_type left", "left")),
    ],
)
def test_eyes_get_one_spelling(columns, eyes):
    assert with_eyes(Events((0, 1, 2), (1, 1, 1), columns)).columns["eye"] == eyes


def test_left_and_right_as_trial_types_are_no_eyes():
    assert eyes_shown(Events((0, 1), (1, 1), {"trial_type": ("left", "right")})) == set()
