"""The calibration must fail an invalid test, and its data must be as hard as it says."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from bids_stereo.core.errors import Unworkable
from calibration import disparity, series
from calibration.__main__ import main
from calibration.suite import Analysis, Count, Suite, p_values


def sample(seed, weak):
    return np.random.default_rng(seed).normal(2.0 * weak, 1, 10)


def t_test(values, variant, rng):
    return [ttest_1samp(values, 0).pvalue]


def t_test_of_copies(values, variant, rng):
    return t_test(np.repeat(values, 9), variant, rng)


def declining(values, variant, rng):
    raise Unworkable("There are too few values.", "Give more.")


TESTS = {"valid": t_test, "inflated": t_test_of_copies, "silent": declining}
TOY = Suite("toy", sample, "2 SD.", tuple(Analysis((name,), run) for name, run in TESTS.items()))


@pytest.mark.parametrize(
    ("name", "code", "ending"),
    [("valid", 0, "5 of 5 | passes"), ("inflated", 1, "too many"), ("silent", 1, "no p")],
)
def test_only_a_valid_test_passes(capsys, name, code, ending):
    assert main(["--sets", "40", "--weak-sets", "5", "--statistics", name], [TOY]) == code
    row = capsys.readouterr().out.splitlines()[-1]
    assert row.startswith(f"| `{name}` |") and row.endswith(f"{ending} |")


def test_the_limit_for_200_data_sets_is_21():
    assert Count(0, 200, 200).limit == 21


def test_the_cache_keeps_data_sets_apart_and_is_reused(tmp_path):
    def measure(suite, cache):
        cases = [(0, False), (1, False), (0, True)]
        return [p_values(suite, cache, *case) for case in cases]

    suite = Suite("toy", sample, "", TOY.analyses[:1])
    assert measure(suite, tmp_path) == measure(suite, None)
    assert measure(Suite("toy", None, "", suite.analyses), tmp_path) == measure(suite, None)


def test_the_noise_is_smooth_and_outlasts_an_ar1_model():
    noise = series.fluctuation(1000, np.random.default_rng(0))
    assert noise.var() == pytest.approx(1, abs=0.15)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) > 0.7
    first, tenth = (np.mean(noise[lag:] * noise[:-lag]) / noise.var() for lag in (1, 10))
    assert first > 0.25 and tenth > first**10 + 0.03


def test_the_moving_image_is_put_back_but_not_exactly(monkeypatch):
    for name in ("THERMAL_SD", "PHYSIOLOGICAL_SD", "VEIN_SD", "DRIFT"):
        monkeypatch.setattr(series, name, 0)
    tissue = series.Tissue.random(np.random.default_rng(0))

    def spread():
        rest = np.zeros((1, *series.TISSUE.shape)), np.zeros((30, 1))
        return series.scan(tissue, *rest, np.random.default_rng(1))[0].std(axis=0).mean()

    corrected = spread()
    resample = series.resample_series
    still = np.tile(np.eye(4), (30, 1, 1))
    monkeypatch.setattr(
        series, "resample_series", lambda run, grid, *_: resample(run, grid, still, None, None)
    )
    assert 1 < corrected < spread() / 2


@pytest.mark.parametrize(("seed", "weak"), [(0, False), (1, False), (0, True)])
def test_odd_seeds_respond_and_only_the_weak_signal_is_tuned(monkeypatch, seed, weak):
    scanned = []

    def scan(tissue, changes, *others):
        scanned.append(changes)
        return series.scan(tissue, changes, *others)

    monkeypatch.setattr(disparity, "scan", scan)
    monkeypatch.setattr(disparity, "RUNS", 1)
    by_run = [session.responses.by_run for session in disparity.data_set(seed, weak)]
    assert np.median(by_run) == pytest.approx(seed * disparity.UNTUNED_PERCENT, abs=0.7)
    tuning_percent = 100 * np.ptp(scanned, axis=1).max()
    assert tuning_percent == pytest.approx(weak * disparity.WEAK_PERCENT, rel=0.05)
