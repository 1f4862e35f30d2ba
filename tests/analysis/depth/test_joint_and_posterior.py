from dataclasses import replace

import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

from bids_stereo.analysis.depth.joint import fit_jointly, invert
from bids_stereo.analysis.depth.posterior import locate, times_precision
from bids_stereo.analysis.depth.tracking import track
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem
from calibration.depth_series import make_trials


def tuned(z, x, runs, voxels=150):
    """Voxels with a round receptive field in the plane."""
    rng = np.random.default_rng(0)
    z0, x0 = rng.uniform(-2.5, 2.5, (2, voxels))
    responses = np.exp(-((z[:, None] - z0) ** 2 + (x[:, None] - x0) ** 2))
    responses += rng.normal(0, 0.1, responses.shape)
    run = np.arange(len(z)) * runs // len(z)
    return TrialSet(responses, run, z, x, np.ones((runs, voxels), bool))


def tracked(trials, axis, decoded, forward):
    return track(trials, axis, decoded, forward, 199, np.random.default_rng(0))


@pytest.mark.parametrize(("z_signal", "x_signal"), [(0, 0), (0, 2), (0.1, 0.1), (2, 2)])
def test_intervals_cover_nine_in_ten(z_signal, x_signal):
    trials = make_trials(11, voxels=40, z_signal=z_signal, x_signal=x_signal)
    for (axis, own), signal in zip(locate(trials).items(), (z_signal, x_signal), strict=True):
        found = tracked(trials, axis, own.estimate, own.forward)
        assert 0.85 <= own.coverage <= 0.95
        assert np.std((own.estimate - own.true) / own.sd) == pytest.approx(1, abs=0.25)
        if signal == 2:
            assert found.slope.value > 0.8 and found.error.p < 0.01 and own.width < 1
        if signal == 0:
            assert abs(found.slope.value) < 0.05 and own.width > 0.9 * np.ptp(own.true)


def test_a_runs_positions_do_not_reach_its_estimates():
    trials = make_trials(1, runs=3, voxels=20, z_signal=1)
    swapped = replace(trials, z=np.where(trials.run == 1, -trials.z, trials.z))
    first, second = (locate(own)["z"] for own in (trials, swapped))
    for name in ("estimate", "sd", "low", "high", "forward"):
        assert np.allclose(*(getattr(own, name)[trials.run == 1] for own in (first, second)))


@pytest.mark.parametrize("voxels", [12, 90])
def test_precision_agrees_with_scikit_learn(voxels):
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(40, voxels)) + rng.normal(size=(40, 1))
    weights = rng.normal(size=(3, voxels))
    covariance, _ = ledoit_wolf(residuals, assume_centered=True)
    assert np.allclose(times_precision(weights, residuals) @ covariance, weights)


def test_inversion_returns_the_channels_of_noiseless_trials():
    rng = np.random.default_rng(0)
    design, weights = rng.uniform(size=(30, 4)), rng.normal(size=(4, 20))
    channels, _ = invert(design[5:], design[5:] @ weights, design[:5] @ weights)
    assert np.allclose(channels, design[:5])


def test_both_models_recover_scattered_places():
    trials = tuned(*np.random.default_rng(1).uniform(-2, 2, (2, 240)), runs=4)
    model, located = fit_jointly(trials, Iem()), locate(trials)
    for k, axis in enumerate("zx"):
        found = tracked(trials, axis, model.decoded[:, k], model.forward[:, k])
        assert found.slope.value == pytest.approx(1, abs=0.1) and found.slope.p < 0.01
        assert located[axis].width < 0.6 and 0.85 <= located[axis].coverage <= 0.95
    picture = model.plane.reconstruct(model.plane.design(np.array([[1.0, -1.0]]))[0])
    z, x = np.unravel_index(picture.argmax(), picture.shape)
    assert (model.plane.z.grid[z], model.plane.x.grid[x]) == pytest.approx((1, -1), abs=0.2)


def test_x_that_predicts_z_is_not_taken_for_depth():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 4, 200).astype(float)
    trials = tuned(x + rng.integers(0, 2, 200), x, runs=4)
    found = tracked(trials, "z", x, x)
    assert found.slope.value == pytest.approx(0) and found.slope.p == found.error.p == 1
    assert np.isnan(tracked(replace(trials, z=x), "z", x, x).slope.p)


def test_few_voxels_get_fewer_channels_and_what_cannot_work_is_named():
    trials = make_trials(0, runs=4, voxels=20)
    assert fit_jointly(trials, Iem()).plane.shape == (3, 3)
    with pytest.raises(Unworkable, match="8 voxels"):
        fit_jointly(make_trials(0, runs=2, voxels=5), Iem())
    with pytest.raises(Unworkable, match="follows their z"):
        fit_jointly(replace(trials, x=trials.z), Iem())
    with pytest.raises(Unworkable, match="under 18 trials"):
        locate(tuned(np.arange(12.0) % 2, np.zeros(12), runs=2))


def test_the_joint_model_finds_no_depth_in_horizontal_tuning():
    trials = make_trials(3, voxels=300, x_signal=1)
    model = fit_jointly(trials, Iem())
    assert abs(tracked(trials, "z", model.decoded[:, 0], model.forward[:, 0]).slope.value) < 0.2
    assert model.scores_of_means(trials, "z")[0] < 0.3
    assert model.scores_of_means(trials, "x")[0] == pytest.approx(1, abs=0.1)
