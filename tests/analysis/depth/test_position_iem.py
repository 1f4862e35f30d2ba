from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from bids_stereo.analysis.depth.basis import bump, make_basis
from bids_stereo.analysis.depth.curves import fit_curves
from bids_stereo.analysis.depth.encoding import encode_axis, group_places
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem, Position
from calibration.depth_series import DEPTHS, make_trials


def encode(trials, axis="z", permutations=39, distance=None, **iem):
    settings = Position(permutations=permutations, bootstraps=40)
    return encode_axis(trials, axis, Iem(**iem), settings, np.random.default_rng(0), distance)


def tuned(seed, z, x=None, *, to=None, signal=1.0, runs=6, voxels=40):
    """Every run has the same trials, and the voxels are tuned to ``to``, or else to z."""
    rng, to = np.random.default_rng(seed), z if to is None else to
    to = np.tile((to - to.min()) / np.ptp(to), runs)
    clean = np.exp(-0.5 * ((to[:, None] - rng.uniform(-0.1, 1.1, voxels)) / 0.15) ** 2)
    return TrialSet(
        3 * signal * clean + rng.normal(size=clean.shape),
        np.repeat(np.arange(runs), len(z)),
        np.tile(z, runs),
        None if x is None else np.tile(x, runs),
        np.ones((runs, voxels), bool),
    )


STAGGERED_Z = np.repeat(DEPTHS, 6)
STAGGERED_X = np.linspace(-1.5, 1.5, 12).reshape(6, 2).T[np.arange(6) % 2].ravel()


def test_the_papers_depths_give_the_papers_basis():
    basis = make_basis(DEPTHS, Iem(), "z")
    assert basis.centers == pytest.approx(np.linspace(-2, 2, 6))
    assert (basis.size, basis.half_width) == pytest.approx((2.5166, 0.5454), abs=1e-4)
    assert basis.design(DEPTHS).max() == 1


@pytest.mark.parametrize("many_voxels", [False, True])
def test_channel_responses_are_the_least_squares_solution(many_voxels):
    trials = replace(make_trials(0, runs=3, voxels=30, z_signal=0.5), x=None)
    if many_voxels:
        trials = tuned(0, STAGGERED_Z, runs=3, voxels=200)
    model = encode(trials)
    design, direct = model.basis.design(trials.z), []
    for run, voxels in enumerate(trials.chosen):
        own, responses = trials.run == run, trials.responses[:, voxels].astype(float)
        weights = np.linalg.lstsq(design[~own], responses[~own])[0]
        direct.extend(np.linalg.lstsq(weights.T, responses[own].T)[0].T)
    means = [np.array(direct)[trials.z == z].mean(axis=0) for z in DEPTHS]
    np.testing.assert_allclose(model.responses, means, atol=1e-8)


def test_curves_agree_with_an_optimiser():
    basis = make_basis(DEPTHS, Iem(), "z")
    responses = basis.design(DEPTHS) + np.random.default_rng(0).normal(0, 0.15, (6, 6))
    fits = np.transpose(list(vars(fit_curves(basis, responses)).values()))
    for z, fit, drawn in zip(DEPTHS, fits, responses @ basis.channels(basis.grid).T, strict=True):
        peer = minimize(
            lambda p, y: np.sum((p[3] + p[2] * bump(basis.grid - p[0], p[1]) - y) ** 2),
            [z, 3, 1, 0],
            args=(drawn,),
            bounds=[(-2.85, 2.85), (1.4, 15.1), (0, np.ptp(drawn)), (-5, 5)],
        )
        assert np.all(np.abs(fit - peer.x) < [0.01, 0.05, 0.02, 0.02])


@pytest.mark.parametrize("axis", ["z", "x"])
def test_a_strong_signal_is_recovered(axis):
    overall = encode(make_trials(1, runs=6, voxels=60, z_signal=1, x_signal=1), axis).overall
    slope, error = overall["slope"], overall["error_mean"]
    assert 0.9 < slope.ci_low < slope.value < slope.ci_high < 1.1
    assert slope.p == error.p == 1 / 40
    assert error.value < 0.1


def test_noise_has_amplitude_and_small_central_errors_but_no_significance():
    models = [encode(tuned(seed, STAGGERED_Z, signal=0)) for seed in range(12)]
    for measure in ("slope", "amplitude_mean", "error_mean"):
        assert 0.25 < np.mean([model.overall[measure].p for model in models]) < 0.75
    errors = [own.null for own in models[0].by_level["error"]]
    assert max(errors[2:4]) < min(errors[0], errors[-1])
    assert models[0].overall["amplitude_mean"].null > 0.2


@pytest.mark.parametrize("scaled", [False, True])
def test_tuning_to_x_alone_gives_no_depth_slope(scaled):
    x = STAGGERED_X * (1 - scaled * STAGGERED_Z / 10)
    sets = [tuned(seed, STAGGERED_Z, x, to=STAGGERED_X, signal=3) for seed in range(10)]
    assert np.mean([encode(own).overall["slope"].p for own in sets]) > 0.25
    blind = [encode(replace(own, x=None), permutations=1).responses for own in sets]
    removed = [encode(own, permutations=1).responses for own in sets]
    assert np.ptp(np.mean(removed, 0), axis=0).max() < np.ptp(np.mean(blind, 0), axis=0).max()


def test_results_scale_with_the_unit():
    trials = tuned(0, STAGGERED_Z, STAGGERED_X, signal=0.3)
    first, other = encode(trials), encode(replace(trials, z=250 * trials.z + 40, x=9 * trials.x))
    assert other.overall["slope"].value == pytest.approx(first.overall["slope"].value)
    assert other.overall["error_mean"].value == pytest.approx(
        250 * first.overall["error_mean"].value
    )


@pytest.mark.parametrize(
    ("z", "channels", "levels"),
    [
        (np.repeat([0.0, 5], 12), 2, 2),
        (np.repeat([-1.0, 0, 1], 8), 3, 3),
        (np.repeat([10.0, 20, 30, 40], 6), 4, 4),
        (np.repeat(np.arange(9.0), 3), 6, 9),
        (np.random.default_rng(0).uniform(-1, 1, 48), 6, 12),
    ],
)
def test_other_positions(z, channels, levels):
    model = encode(tuned(0, z, voxels=100), permutations=1)
    assert model.responses.shape == (levels, channels)
    assert model.overall["slope"].value == pytest.approx(1, abs=0.2)


def test_bins_keep_equal_positions_together():
    places = np.repeat(np.arange(25.0), 7)
    levels, level = group_places(places)
    assert len(levels) == 12
    assert np.ptp(level.reshape(25, 7), axis=1).max() == 0


def test_few_voxels_get_few_channels():
    assert len(encode(tuned(0, STAGGERED_Z, voxels=3)).basis.centers) == 3
    with pytest.raises(Unworkable, match="One voxel"):
        encode(tuned(0, STAGGERED_Z, voxels=1))


def test_axes_that_go_together_are_named():
    assert encode(tuned(0, STAGGERED_Z, 2 * STAGGERED_Z)).confounded
    assert not encode(tuned(0, STAGGERED_Z, STAGGERED_X)).confounded


def test_seen_x_undoes_a_scaling_by_depth():
    trials = tuned(0, STAGGERED_Z, STAGGERED_X * (1 - STAGGERED_Z / 10), to=STAGGERED_X)
    model = encode(trials, "x", distance=10, seen_x=True)
    assert model.levels == pytest.approx(np.unique(STAGGERED_X))
    with pytest.raises(Unworkable, match="seen_x"):
        encode(trials, "x", seen_x=True)


def test_centres_in_another_unit_are_refused():
    with pytest.raises(Unworkable, match="do not suit"):
        encode(tuned(0, 100 * STAGGERED_Z), z_centers=(-2, 2))
