from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm

from bids_stereo.analysis.glm.contrasts import Contrast, contrast, run_estimates
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.analysis.glm.noise import RHOS
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events
from tests.analysis.glm.runs import ar_noise, blocks, design_of, responses

DIFFERENCE = {"a": 1, "b": -1}


def fitted(rng, events, truth, volumes=100, noise=0.05):
    percent = responses(events, truth, volumes) + noise * ar_noise(rng, volumes, 50, 0.3)
    percent += np.cos(np.pi * (np.arange(volumes)[:, None] + 0.5) / volumes)
    series = 8 * (100 + percent - percent.mean(axis=0))
    return fit_series(series, design_of(events, volumes))[0]


def test_percent_effects_are_recovered_over_unlike_runs():
    rng = np.random.default_rng(0)
    truth = dict(zip("abc", rng.normal(1, 1, (3, 50)), strict=True))
    fits = [
        fitted(rng, blocks("abab", gap_s=20), truth, 60),
        fitted(rng, blocks("cbcbc", gap_s=20), truth, 80),
    ]
    for name in "abc":
        np.testing.assert_allclose(contrast(fits, {name: 1}).effect, truth[name], atol=0.1)
    some = np.array([7, 3])
    across = contrast(fits, {"a": 1, "c": -1}, some)
    np.testing.assert_allclose(across.effect, (truth["a"] - truth["c"])[some], atol=0.15)
    estimates = run_estimates(fits, ["c", "a"], some)
    assert np.isnan(estimates[0, 0]).all() and np.isnan(estimates[1, 1]).all()
    np.testing.assert_allclose(estimates[1, 0], truth["c"][some], atol=0.15)
    with pytest.raises(Unworkable, match="No run has the condition c"):
        contrast(fits[:1], {"c": 1})


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.6])
def test_z_is_calibrated_in_short_runs_of_autocorrelated_noise(rho):
    rng = np.random.default_rng(1)
    fits = []
    for _ in range(4):
        motion = {str(i): rng.standard_normal(66).cumsum() for i in range(6)}
        design = design_of(blocks("ab" * 5, 15, 9), 66, 4.0, confounds=motion)
        fits.append(fit_series(100 + ar_noise(rng, 66, 20_000, rho), design)[0])
    assert RHOS[fits[0].rho_bin].mean() == pytest.approx(rho, abs=0.03)
    for runs in (fits[:1], fits):
        z = np.abs(contrast(runs, DIFFERENCE).z)
        print(f"rho {rho}, {len(runs)} runs: {np.mean(z > 1.96):.4f}, {np.mean(z > 3.29):.4f}")
        assert 0.04 < np.mean(z > 1.96) < 0.06
        assert np.mean(z > 3.29) < 0.0025


@pytest.mark.parametrize("noise", ["ols", "ar1"])
def test_agrees_with_nilearn_on_the_same_design(noise):
    rng = np.random.default_rng(2)
    events = blocks("ab" * 10, gap_s=15)
    truth = dict(zip("ab", rng.normal(0, 1, (2, 300)), strict=True))
    series = responses(events, truth, 200) + ar_noise(rng, 200, 300, 0.3)
    design = design_of(events, 200)
    fit = fit_series(series, design, noise)[0]
    ours = contrast([fit], DIFFERENCE)
    matrix = np.hstack([design.task, design.nuisance])
    weights = np.r_[1, -1, np.zeros(design.nuisance.shape[1])]
    theirs = compute_contrast(*run_glm(series, matrix, noise_model=noise), weights, "t")
    assert not fit.percent
    if noise == "ols":
        np.testing.assert_allclose(ours.effect, theirs.effect_size(), atol=1e-5)
        np.testing.assert_allclose(ours.variance, theirs.effect_variance(), rtol=1e-4)
        np.testing.assert_allclose(ours.z, theirs.z_score(), atol=1e-3)
    assert np.corrcoef(ours.effect, theirs.effect_size())[0, 1] > 0.999
    assert np.corrcoef(ours.t, theirs.stat())[0, 1] > 0.995


def test_effects_agree_with_fsl(public_data):
    folder = public_data("feat-glm")
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    series = nib.load(folder / "filtered_func_data.nii.gz").get_fdata()[mask].T
    design = design_of(blocks("abcd"), 45, high_pass_s=1e6)
    design = replace(design, task=np.loadtxt(folder / "design.mat", comments="/"))
    fit = fit_series(series - series.mean(axis=0), design)[0]
    for index, name in enumerate("abcd", 1):
        theirs = nib.load(folder / f"stats/pe{index}.nii.gz").get_fdata()[mask]
        r = np.corrcoef(contrast([fit], {name: 1}).effect, theirs)[0, 1]
        print(f"pe{index}: r = {r:.4f}")
        assert r >= 0.98


@pytest.mark.parametrize("first_s", [0.0, -48.0])
def test_a_design_without_rest_gives_differences(first_s):
    rng = np.random.default_rng(3)
    truth = dict(zip("ab", rng.normal(1, 1, (2, 50)), strict=True))
    fits = [fitted(rng, blocks(order * 15, 12, 0, first_s), truth) for order in ("ab", "ba")]
    np.testing.assert_allclose(contrast(fits, DIFFERENCE).effect, truth["a"] - truth["b"], atol=0.1)
    if first_s:
        with pytest.raises(Unworkable, match="no rest"):
            contrast(fits, {"a": 1})


def test_unusable_units_are_nan_and_change_no_other():
    series = 100 + ar_noise(np.random.default_rng(4), 100, 20, 0.3)
    design = design_of(blocks("abba"), non_steady=1)
    clean = fit_series(series, design)[0]
    series[5, 0], series[:, 1], series[:, 2], series[0, 3] = np.nan, 0.1, -series[:, 2], np.nan
    fit, trials = fit_series(series, design)
    assert np.isnan(contrast([fit], DIFFERENCE).z[:3]).all()
    assert np.isnan(trials.patterns[:, :3]).all()
    np.testing.assert_allclose(fit.effects[:, 3:], clean.effects[:, 3:], atol=1e-5)


def test_what_cannot_be_estimated_is_named():
    series = 100 + ar_noise(np.random.default_rng(5), 100, 5, 0.3)
    with pytest.raises(Unworkable, match="volumes for the noise"):
        fit_series(series, design_of(blocks("ab"), high_pass_s=5))
    with pytest.raises(Unworkable, match="run's mean"):
        fit_series(series, design_of(Events((-50.0,), (500.0,), {"trial_type": ("a",)})))
    design = design_of(blocks("ab"))
    with pytest.raises(Unworkable, match="constant or has gaps"):
        fit_series(np.ones((100, 5)), design)
    with pytest.raises(Unworkable, match="units differ"):
        contrast([fit_series(data, design)[0] for data in (series, series - 100)], DIFFERENCE)


def test_z_stays_finite_and_ordered_for_huge_t():
    t = np.array([-1e4, -60, 0, 50, 55, 60, 1e4])
    z = Contrast(t, np.ones(7), np.full(7, 1000.0)).z
    assert np.isfinite(z).all() and (np.diff(z) > 0).all()


@pytest.mark.parametrize(
    ("delay_s", "size", "found_s"), [(-5, 3, -5), (6, 3, 6), (1, 3, 0), (0, 3, 0), (5, 0, 0)]
)
def test_only_a_plain_delay_moves_the_trials(delay_s, size, found_s):
    truth = dict.fromkeys("ab", np.full(500, size))
    series = responses(blocks("ab" * 5, 12, 15, 12 + delay_s), truth)
    series += 100 + ar_noise(np.random.default_rng(6), 100, 500, 0.3)
    design = design_of(blocks("ab" * 5, 12, 15))
    fit, trials = fit_series(series, design, delay_limit_s=8)
    assert trials.delay_s == found_s
    np.testing.assert_array_equal(fit.effects, fit_series(series, design)[0].effects)
