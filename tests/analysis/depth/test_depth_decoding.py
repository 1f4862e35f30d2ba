from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import balanced_accuracy_score, confusion_matrix
from sklearn.svm import SVC

from bids_stereo.analysis.decoding.svm import pair_decisions
from bids_stereo.analysis.depth.classes import depth_classes
from bids_stereo.analysis.depth.decoding import dprime, fold_patterns
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from calibration.depth_decoding import decoded
from calibration.depth_series import make_trials


def decode(trials, permutations=39):
    return decoded(trials, permutations, np.random.default_rng(0))


def staggered(seed, width, mirrored=False):
    """Voxels that are tuned to x alone, on a grid whose neighbouring rows share no x."""
    rng, run, row = np.random.default_rng(seed), np.arange(216) // 36, np.arange(216) // 6 % 6
    x = (2 * (np.arange(216) % 6) + (row + mirrored * run) % 2) / 2.75 - 2
    tuning = 3 * np.exp(-0.5 * ((x[:, None] - rng.uniform(-2, 2, 60)) / width) ** 2)
    responses = tuning + rng.normal(size=tuning.shape)
    return TrialSet(responses, run, 0.6 * row - 1.5, x, np.ones((6, 60), bool))


def test_dprime_has_its_closed_form_and_stays_finite():
    assert dprime(np.array([[16, 4], [3, 7]])) == pytest.approx(norm.ppf(0.8) - norm.ppf(0.3))
    assert dprime(10 * np.eye(6)) == pytest.approx(2 * norm.ppf(0.95))
    assert dprime(np.array([[50, 0], [5, 0]])) == 0


@pytest.mark.parametrize(("voxels", "c"), [(200, 1), (30, 1), (200, 200), (8, 100)])
def test_decisions_agree_with_scikit_learn(voxels, c):
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [40, 25, 30])
    patterns = (rng.normal(size=(115, voxels)) + rng.normal(size=(115, 1))) / np.sqrt(voxels)
    kernel, labellings = patterns @ patterns[:95].T, np.array([labels, rng.permutation(labels)])
    ours = pair_decisions(kernel[:95], kernel[95:], labellings, c)
    peer = SVC(C=c, kernel="precomputed", class_weight="balanced", decision_function_shape="ovo")
    for own, labelling in zip(ours, labellings, strict=True):
        theirs = peer.fit(kernel[:95], labelling).decision_function(kernel[95:])
        np.testing.assert_allclose(own.T, theirs, atol=0.02)


def test_scores_agree_with_scikit_learn():
    trials = make_trials(1, runs=4, z_signal=0.3)
    classes, predicted = depth_classes(trials), []
    for run in range(4):
        patterns, test = fold_patterns(trials, classes, run), trials.run == run
        model = SVC(kernel="linear", break_ties=True).fit(patterns[~test], classes.labels[~test])
        predicted.extend(model.predict(patterns[test]))
    result = decode(trials, 1)
    accuracy = balanced_accuracy_score(classes.labels, predicted)
    assert result.accuracy.value == pytest.approx(accuracy, abs=0.01)
    peer = dprime(confusion_matrix(classes.labels, predicted))
    assert result.full.value == pytest.approx(peer, abs=0.03)


def test_dprime_grows_with_disparity():
    result = decode(make_trials(0, z_signal=0.3, x_signal=0.5))
    for score in (result.mean, result.full, result.slope):
        assert score.p == 1 / 40 and 0 < score.interval[0] < score.value < score.interval[1]


def test_noise_gives_nothing():
    results = [decode(make_trials(seed, runs=4, voxels=50)) for seed in range(8)]
    assert abs(np.mean([own.mean.value for own in results])) < 0.12
    assert sum(own.mean.p < 0.05 for own in results) <= 1


@pytest.mark.parametrize(("width", "mirrored"), [(0.15, False), (0.4, False), (0.15, True)])
def test_horizontal_tuning_does_not_pass_for_depth(width, mirrored):
    sets = [staggered(seed, width, mirrored) for seed in range(6)]
    assert depth_classes(sets[0]).x_remains != mirrored
    means = [decode(own).mean for own in sets]
    assert sum(mean.p < 0.05 for mean in means) <= 1
    assert abs(np.mean([mean.value - mean.null.mean() for mean in means])) < 0.12
    if width > 0.3 or mirrored:
        assert abs(np.mean([mean.value for mean in means])) < 0.15
    else:
        assert decode(replace(sets[0], x=None)).mean.p < 0.05  # what the guards prevent


def test_a_fold_is_fitted_without_its_run():
    trials = staggered(0, 0.4)
    spoilt = replace(trials, responses=trials.responses + 9 * (trials.run == 0)[:, None])
    one, other = (fold_patterns(own, depth_classes(own), 0)[36:] for own in (trials, spoilt))
    np.testing.assert_allclose(one, other)


def test_odd_designs_follow_their_rules():
    trials, rng = staggered(0, 0.4), np.random.default_rng(0)
    continuous = depth_classes(replace(trials, z=rng.normal(size=216)))
    assert continuous.binned and np.bincount(continuous.labels).tolist() == [36] * 6
    assert depth_classes(replace(trials, x=trials.z)).confounded
    assert not depth_classes(replace(trials, x=rng.normal(size=216))).within_x
    with pytest.raises(Unworkable, match="more than one run"):
        depth_classes(replace(trials, z=trials.run + trials.z.clip(0, 0.1)))
    z = np.where(trials.run < 4, trials.z.clip(max=0.3), trials.z)
    z[0] = 5
    uneven = replace(trials, z=z)
    assert np.flatnonzero(~depth_classes(uneven).kept).tolist() == [0]
    assert np.isfinite([own.interval for own in decode(uneven, 3).pairs]).all()
    assert decode(replace(trials, z=np.sign(trials.z)), 3).slope is None
    assert decode(replace(trials, responses=np.ones((216, 60))), 3).mean.p == 1
