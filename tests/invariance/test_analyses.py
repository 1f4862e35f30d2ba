"""Analyses under another order of voxels and runs, another scale and other names."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_stereo.analysis.decoding.decode import decode
from bids_stereo.analysis.depth.encoding import encode_axis
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.analysis.disparity import width
from bids_stereo.analysis.disparity.clustering import cluster
from bids_stereo.analysis.disparity.preference import mean_strength
from bids_stereo.analysis.disparity.repeatability import compare
from bids_stereo.analysis.disparity.templates import fit_region
from bids_stereo.analysis.glm import fit
from bids_stereo.analysis.glm.contrasts import contrast
from bids_stereo.analysis.odc.cleaning import make_cleaner
from bids_stereo.analysis.odc.decoder import EyeSeries, decode_eye
from bids_stereo.analysis.odc.profiles import EyeResponses, measure_profiles
from bids_stereo.analysis.odc.reliability import split_runs
from bids_stereo.analysis.prf.fit import fit_prf
from bids_stereo.analysis.prf.types import Hrf
from bids_stereo.core import recipe
from bids_stereo.core.space import Volume
from calibration.depth_decoding import decoded
from calibration.depth_series import make_trials
from tests.analysis.disparity.synthetic import responses
from tests.analysis.glm import runs as glm
from tests.analysis.prf import bars
from tests.invariance.changes import assert_close, examples, scales, seeds, storages, stored

ROUNDING = 1e-3  # of a t, a percent or a degree, from series in single precision
UNITS = 120


def names(count):
    return st.lists(st.text(min_size=1, max_size=4), min_size=count, max_size=count, unique=True)


def rng(seed=0):
    return np.random.default_rng(seed)


def assert_same_null(found, expected):
    """Another order of runs draws other permutations, from the same distribution."""
    error = np.hypot(found.std(), expected.std()) / np.sqrt(len(found))
    assert abs(found.mean() - expected.mean()) < 4 * error


@cache
def session(conditions=("a", "b", "c", "d"), signal=0.12):
    """So weak that many votes between four classes tie."""
    own, made = rng(), []
    amplitudes = {name: 1 + signal * own.normal(size=UNITS) for name in conditions}
    for _ in range(4):
        events = glm.blocks(own.permutation(np.repeat(conditions, 16 // len(conditions))).tolist())
        noise = glm.ar_noise(own, 100, UNITS, 0.3)
        made.append((events, 100 + glm.responses(events, amplitudes) + noise))
    return made


def fitted(runs, renamed=None, units=slice(None), scale=1.0):
    found = []
    for events, series in runs:
        labels = tuple((renamed or {}).get(name, name) for name in events.columns["trial_type"])
        design = glm.design_of(replace(events, columns={"trial_type": labels}))
        found.append(fit.fit_series(series[:, units] * scale, design, delay_limit_s=8))
    return tuple(zip(*found, strict=True))


@examples(6)
@given(seeds, scales, names(4), st.permutations(range(4)))
def test_the_glm_and_decoding(seed, scale, labels, order):
    units, renamed = rng(seed).permutation(UNITS), dict(zip("abcd", labels, strict=True))
    fits, trials = fitted(session())
    own_fits, own_trials = fitted([session()[run] for run in order], renamed, units, scale)
    expected = contrast(fits, {"a": 1, "c": -1})
    found = contrast(own_fits, {renamed["a"]: 1, renamed["c"]: -1})
    assert_close(found.effect, expected.effect[units], ROUNDING)
    assert_close(found.t, expected.t[units], ROUNDING)

    settings, region = recipe.Decoding(voxels=50, permutations=49), np.ones(UNITS, bool)
    before, after = (decode(own, region, settings, rng()) for own in (trials, own_trials))
    places = [after.classes.index(renamed[name]) for name in before.classes]
    assert np.array_equal(after.confusion[np.ix_(places, places)], before.confusion)
    assert after.interval == pytest.approx(before.interval)
    assert_same_null(after.null, before.null)


@examples(10)
@given(seeds, scales)
def test_the_delay_is_found_in_the_same_sample_of_voxels(seed, scale):
    """Half of the voxels respond 6 s early and half 6 s late, so the sample decides."""
    events, own = glm.blocks(["a", "b"] * 5, gap_s=14), rng()
    parts = [
        glm.responses(
            replace(events, onsets_s=tuple(np.add(events.onsets_s, delay_s))),
            dict.fromkeys("ab", np.full(UNITS // 2, 5.0)),
        )
        for delay_s in (-6, 6)
    ]
    run = events, 100 + np.hstack(parts) + own.normal(size=(100, UNITS))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "_UNITS_FOR_DELAY", 21)
        (expected,) = fitted([run])[1]
        (found,) = fitted([run], units=rng(seed).permutation(UNITS), scale=scale)[1]
    assert found.delay_s == expected.delay_s != 0


def restored(own, storage):
    """The responses of a whole grid, as another storage gives them."""
    index = np.arange(own.grid.size).reshape(own.grid.shape)
    moved = stored(Volume(index, own.grid.affine), storage)
    ijk = np.argwhere(np.ones(moved.grid.shape))
    return replace(own, by_run=own.by_run[..., moved.data.ravel()], ijk=ijk, grid=moved.grid)


def disparity(runs=4, seed=0):
    return responses("columns", runs=runs, shape=(10, 8, 6), seed=seed)[0]


def weights(own):
    return [part.value for part in fit_region(own, recipe.Templates(), 1, rng()).weights.values()]


def disparity_results(own, other):
    clustered = cluster(own, recipe.Clustering(), 19, rng())
    compared = compare(own, other, recipe.Repeatability(), 19, rng())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(width, "_MOST_VOXELS", 200)
        slope = width.width_slope([own], recipe.Tuning(), 39, rng())
    assert slope.reliable
    strength = mean_strength(own.by_run, 19, rng())
    in_any_order = [clustered.diagonal, compared.r.value, slope.value, strength.value]
    nulls = [clustered.null, clustered.scattered, compared.r.null, strength.null]
    return in_any_order, np.concatenate([[compared.r_aligned.value], weights(own), *nulls])


@cache
def plain_disparity_results():
    return disparity_results(disparity(), disparity(seed=1))


@examples(3)
@given(storages, storages)
def test_disparity_in_any_storage(storage, other_storage):
    found = disparity_results(
        restored(disparity(), storage), restored(disparity(seed=1), other_storage)
    )
    for own, expected in zip(found, plain_disparity_results(), strict=True):
        assert_close(own, expected, ROUNDING)


@examples(3)
@given(st.permutations(range(4)))
def test_disparity_in_any_order_of_runs(order):
    sessions = (replace(s, by_run=s.by_run[order]) for s in (disparity(), disparity(seed=1)))
    assert_close(disparity_results(*sessions)[0], plain_disparity_results()[0], ROUNDING)


@pytest.mark.parametrize("order", [[2, 1, 0, 3], [3, 2, 1, 0]])
def test_templates_depend_only_on_which_runs_share_a_half(order):
    own = disparity()
    assert_close(weights(replace(own, by_run=own.by_run[order])), weights(own), ROUNDING)


@examples(3)
@given(seeds)
def test_clustering_with_more_folds_than_are_used(seed):
    own = disparity(runs=11)
    shuffled = replace(own, by_run=rng(seed).permutation(own.by_run))
    before, after = (cluster(s, recipe.Clustering(), 1, rng()).diagonal for s in (own, shuffled))
    assert after == pytest.approx(before)


@examples(4)
@given(seeds, scales, st.permutations(range(3)))
def test_receptive_fields(seed, scale, order):
    apertures, units = bars.bars(), rng(seed).permutation(30)
    clean = bars.run_of(apertures, bars.drives(apertures, bars.some_fields(30)))
    runs = [bars.noisy(clean, run, noise=0.5) for run in range(3)]
    own = [replace(runs[k], series=runs[k].series[:, units] * np.float32(scale)) for k in order]
    expected, found = (fit_prf(these, Hrf(), recipe.Prf()) for these in (runs, own))
    for name in ("x_deg", "y_deg", "sigma_deg", "r2", "ccnorm"):
        assert_close(getattr(found, name), getattr(expected, name)[units], ROUNDING)
    np.testing.assert_allclose(found.amplitude / scale, expected.amplitude[units], rtol=ROUNDING)


def eye_results(runs, tasks, units=slice(None), scale=1.0):
    cleaner, every, series = make_cleaner(100, 3.0, {}, recipe.Cleaning()), np.arange(UNITS), []
    for (events, data), task in zip(runs, tasks, strict=True):
        design = (glm.design_of(events).task > 0.5).astype(float)
        series.append(EyeSeries(task, cleaner.cleaned(data[:, units] * scale), design))
    accuracy = decode_eye(series, every, recipe.EyeDecoder(units=40), 99, rng()).accuracy()
    fits, depth = fitted(runs, units=units, scale=scale)[0], np.linspace(0, 1, UNITS)[units]
    data = EyeResponses.of(fits, tasks, every, depth)
    profiles = measure_profiles(
        data, attended=tasks[0], bins=3, least_z=2, permutations=99, rng=rng()
    )
    return [accuracy.value, accuracy.p, *profiles.eye[0].mean(axis=0), *profiles.common.mean(0)]


@examples(3)
@given(seeds, scales, names(2), st.permutations(range(2)))
def test_ocular_dominance(seed, scale, tasks, order):
    """A fold holds one run of each task, so the runs move in those pairs."""
    runs = session(("left", "right"), 0.3)
    moved = [runs[2 * pair + task] for pair in order for task in range(2)]
    found = eye_results(moved, tasks * 2, rng(seed).permutation(UNITS), scale)
    assert_close(found, eye_results(runs, ["a", "b"] * 2), ROUNDING)


@given(st.lists(st.integers(0, 2), min_size=2, max_size=9), names(3))
def test_the_halves_of_eye_runs_ignore_the_names_of_tasks(tasks, labels):
    expected = split_runs(["abc"[task] for task in tasks])
    assert np.array_equal(split_runs([labels[task] for task in tasks]), expected)


@cache
def depth_trials():
    return make_trials(0, runs=4, voxels=40, z_signal=0.5, x_signal=0.5)


def depth_results(trials):
    settings, result = recipe.Position(permutations=1, bootstraps=20), decoded(trials, 1, rng())
    model = encode_axis(trials, "z", recipe.Iem(), settings, rng())
    return [result.mean.value, result.full.value, result.slope.value, *model.responses.ravel()]


@examples(3)
@given(seeds, scales, st.permutations(range(4)))
def test_position_in_depth(seed, scale, order):
    trials = depth_trials()
    units = rng(seed).permutation(trials.responses.shape[1])
    rows = np.concatenate([np.flatnonzero(trials.run == run) for run in order])
    moved = TrialSet(
        trials.responses[np.ix_(rows, units)] * scale,
        np.argsort(order)[trials.run[rows]],
        trials.z[rows],
        trials.x[rows],
        trials.chosen[np.ix_(order, units)],
    )
    assert_close(depth_results(moved), depth_results(trials), ROUNDING)
