from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.analysis.odc.drainage import leak_matrix
from bids_stereo.analysis.odc.folds import eye_swaps, make_folds, task_orders
from bids_stereo.analysis.odc.profiles import EyeResponses, measure_profiles
from bids_stereo.core.events import Events

TASKS = ("a", "b") * 4
# Each row's sum in the published table, after its columns are divided by their diagonals.
DRAINED = np.array([1, 1.3158, 1.5158, 2.0541, 2.4658])


def responses(seed, eye=0.0, attention=0.0, response=2.0, gain=(1,) * 5, voxels=500, noise=0.3):
    rng = np.random.default_rng(seed)
    depth = rng.random(voxels)
    gain = np.array(gain)[(depth * 5).astype(int)]
    # Half of the noise is shared by all voxels of a run.
    errors = rng.normal(size=(2, 8, voxels)) + rng.normal(size=(2, 8, 1))
    errors *= noise / 2**0.5
    difference = eye * gain * rng.choice([-1, 1], voxels) + errors[0]
    common = np.outer(response + attention * (np.array(TASKS) == "a"), gain) + errors[1]
    return EyeResponses(TASKS, difference, common, np.full_like(common, noise**2), 50.0, depth)


def measure(data, attended="a", least_z=2.3):
    rng = np.random.default_rng(0)
    return measure_profiles(
        data, attended=attended, bins=5, least_z=least_z, permutations=1000, rng=rng
    )


def test_folds_hold_one_run_of_each_task():
    assert make_folds("ababa") == [(0, 1), (2, 3), (4,)]
    assert make_folds("aabb") == [(0, 2), (1, 3)]
    assert make_folds("aaa") == [(0,), (1,), (2,)]
    assert make_folds("ab") == [(0,), (1,)]


def test_relabellings_are_all_the_others_or_a_sample():
    rng = np.random.default_rng(0)
    assert len(np.unique(swaps := eye_swaps(8, 1000, rng), axis=0)) == len(swaps) == 127
    assert (swaps < 0).any(axis=1).all()
    assert eye_swaps(12, 50, rng).shape == (50, 12)
    orders = {"".join(own) for own in task_orders("abcabc", "a", "b", 1000, rng)}
    assert orders == {"aacbbc", "abcbac", "bacabc", "bacbac", "bbcaac"}
    assert [sorted(own) for own in task_orders(TASKS, "a", "b", 9, rng)] == [sorted(TASKS)] * 9


def test_a_flat_profile_under_the_published_veins_comes_out_flat():
    raw = measure(responses(0, eye=1.0, attention=1.0, gain=DRAINED, noise=0.03))
    local = raw.deconvolved(leak_matrix())
    assert raw.eye_effect().value[:5] == pytest.approx(DRAINED, rel=0.02)
    assert local.eye_effect().value == pytest.approx(1, rel=0.05)
    assert local.attention_effect("b").value == pytest.approx(1, rel=0.05)
    assert local.response("a", stimulated=True).value == pytest.approx(3.5, rel=0.05)
    assert local.response("b", stimulated=False).value == pytest.approx(1.5, rel=0.05)
    assert raw.eye_effect().p == pytest.approx(1 / 128)
    assert raw.attention_effect("b").p == pytest.approx(2 / 70)


def test_deconvolution_widens_the_intervals_toward_the_pia():
    data = responses(1, eye=1.0)
    own = np.random.default_rng(0).normal(0, 0.3, data.common.shape)
    raw = measure(replace(data, difference=np.sign(data.difference.sum(axis=0)) + own))
    ratio = raw.deconvolved(leak_matrix()).eye_effect().margin / raw.eye_effect().margin
    assert ratio[0] == pytest.approx(1)
    assert ratio[3:5].mean() > 1.05


def test_the_attention_interval_is_students():
    found = measure(responses(2, attention=0.3), attended="b")
    low, high = stats.ttest_ind(found.common[1::2, 2], found.common[::2, 2]).confidence_interval()
    effect = found.attention_effect("a")
    assert (effect.value[2], effect.margin[2]) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )


def test_a_draw_of_the_null_is_the_whole_procedure_on_relabelled_runs():
    data, rng = responses(3, eye=0.2, response=0.2), np.random.default_rng(0)
    found = measure(data)
    swapped = replace(data, difference=data.difference * eye_swaps(8, 1000, rng)[40, :, None])
    assert measure(swapped).eye[0] == pytest.approx(found.eye[9 + 40], abs=1e-6)
    dealt = found.attention["b"]
    assert measure(replace(data, tasks=tuple(dealt.tasks[5]))).common == pytest.approx(
        dealt.responses[5]
    )


def test_noise_gives_no_effect_although_voxels_are_selected():
    found = [measure(responses(seed, response=0.2, voxels=200)) for seed in range(60)]
    eye, attention = [own.eye_effect() for own in found], [f.attention_effect("b") for f in found]
    for effects in (eye, attention):
        assert sum(own.p[-1] < 0.05 for own in effects) <= stats.binom.isf(0.001, 60, 0.05)
        assert stats.ttest_1samp([own.value[-1] for own in effects], 0).pvalue > 0.001


def test_runs_without_rest_still_give_the_eye_effect():
    rng, eyes = np.random.default_rng(0), ["left", "right"] * 10
    events = Events(tuple(np.arange(20) * 16.0 - 64), (16.0,) * 20, {})
    design = make_design(events, eyes, volumes=60, tr_s=4.0)
    change = design.task @ np.outer([0.5, -0.5], rng.choice([-1, 1], 50))
    fits = [fit_series(100 + change + rng.normal(0, 0.2, change.shape), design)[0] for _ in TASKS]
    data = EyeResponses.of(fits, TASKS, np.arange(50), np.full(50, np.nan))
    found = measure(data)
    assert not data.has_rest
    assert not found.attention
    assert found.eye_effect().value[-1] == pytest.approx(1, rel=0.05)
