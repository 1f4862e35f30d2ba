import numpy as np
import pytest
from nilearn.glm.first_level import spm_hrf

from bids_stereo.analysis.prf.fit import fit_prf
from bids_stereo.analysis.prf.hrf import fit_hrf, fit_hrf_to_events, hrf_curve
from bids_stereo.analysis.prf.types import Hrf
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Prf
from tests.analysis.prf import bars as made


def test_the_default_curve_is_spms():
    theirs = spm_hrf(1.0, oversampling=100)
    ours = hrf_curve(Hrf(), np.linspace(0, 32, len(theirs)))
    np.testing.assert_allclose(ours / 100, theirs, atol=0.01 * theirs.max())


@pytest.mark.parametrize("delay_s", [4.5, 6.0, 7.5])
def test_fields_are_unbiased_under_an_early_or_late_response(delay_s):
    apertures, fields = made.bars(range(0, 360, 45)), made.some_fields(300)
    runs = [made.noisy(made.run_of(apertures, made.drives(apertures, fields), delay_s=delay_s), 1)]
    hrf, sentence = fit_hrf(runs, Prf())
    assert hrf.response_delay_s == pytest.approx(delay_s, abs=0.15)
    assert "peaks at" in sentence
    fit = fit_prf(runs, hrf, Prf())
    distance, size = made.errors(fit, fields)
    assert np.median(fit.r2) == pytest.approx(0.5, abs=0.03)
    assert np.median(distance) < 0.3
    assert abs(np.median(size)) < 0.05


def test_noise_keeps_spms_response():
    apertures = made.bars()
    run = made.run_of(apertures, made.drives(apertures, made.some_fields(300)))
    hrf, sentence = fit_hrf([made.noisy(run, 1, gain=0)], Prf())
    assert hrf == Hrf()
    assert "0 series respond" in sentence


@pytest.mark.parametrize(("duration_s", "gain"), [(0, 1), (3, 1), (3, 0)])
def test_a_response_is_fitted_to_events_but_not_to_noise(duration_s, gain):
    onsets_s, times_s = np.arange(10, 280, 31), np.arange(0, 300, 1.5)
    neural = np.zeros((6000, 1))
    for tick in onsets_s * 20:
        neural[tick : tick + max(duration_s * 20, 1)] = 1
    clean = made.convolved(neural, times_s, 7.2)
    series = 100 + gain * clean / clean.std() + np.random.default_rng(0).normal(size=(200, 80))
    series[:, 0], series[:, 1] = np.nan, 100
    events = Events(tuple(onsets_s), (duration_s,) * len(onsets_s), {})
    hrf, sentence = fit_hrf_to_events([(series, times_s, events, np.ones((200, 1)))])
    assert hrf.response_delay_s == pytest.approx(7.2 if gain else 6, abs=0.15)
    assert ("78 series" if gain else "SPM's") in sentence


def test_real_fields_agree_with_braincoder(public_data):
    run, theirs = made.szinte(public_data("prf-szinte2024"))
    fit = fit_prf([run], fit_hrf([run], Prf())[0], Prf())
    assert len(theirs) == 276
    assert np.median(np.hypot(fit.x_deg - theirs.x, fit.y_deg - theirs.y)) <= 0.25
    assert np.median(fit.r2) >= 0.60
