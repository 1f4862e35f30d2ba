from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import mutual_info_score

from bids_stereo.analysis.disparity.repeatability import compare, correlation, information_bits
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Repeatability
from tests.analysis.disparity.synthetic import COARSE, responses


def session(kind="columns", runs=4, shape=(16, 16, 6), **options):
    return responses(kind, runs=runs, shape=shape, **options)[0]


def compared(first, second, variant="default", permutations=199):
    settings = Repeatability(variant=variant)
    return compare(first, second, settings, permutations, np.random.default_rng(0))


def biased_noise(seed, pair):
    """No map, but a bias that is both added and scaled by gains that the pair shares."""
    noise = session("noise", shape=(10, 10, 4), seed=seed)
    gain = np.random.default_rng(pair).lognormal(0, 0.5, len(noise.ijk))
    bias = np.linspace(-0.5, 0.5, 6)[:, None]
    return replace(noise, by_run=(gain * (noise.by_run + 1 + bias) + bias).astype(np.float32))


def test_the_statistics_agree_with_numpy_and_scikit_learn():
    counts = np.random.default_rng(0).integers(0, 20, (3, 4))
    x, y = np.array([-9.0, 0, 2]), np.array([1.0, 2, 5, 30])
    rows, columns = np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0).T
    assert correlation(counts, x, y) == pytest.approx(np.corrcoef(x[rows], y[columns])[0, 1])
    assert information_bits(counts) == pytest.approx(mutual_info_score(rows, columns) / np.log(2))


@pytest.mark.parametrize("signal", [1, 10])
def test_a_map_repeats_with_few_runs_however_strong_it_is(signal):
    found = compared(session(signal=signal), session(signal=signal, seed=1, runs=3))
    assert 0 < found.r.interval[0] < found.r.value < found.r.interval[1]
    assert found.r.value > 0.6
    assert max(found.r.p, found.r_aligned.p, found.mutual_information.p) < 0.01
    assert found.r_aligned.value == pytest.approx(found.r.value, abs=0.01)
    assert all(one.share > one.null_share for one in found.stability)


def test_alignment_restores_a_shifted_and_inverted_map():
    second = session(seed=1, shift_mm=(0, 2, 0))
    found = compared(session(), replace(second, by_run=second.by_run[:, ::-1]))
    assert found.r_aligned.value < -0.5 < found.r.value and found.r_aligned.p < 0.01


def test_sessions_may_differ_in_levels():
    found = compared(session(), session(seed=1, runs=2, levels=COARSE[1:]))
    assert found.counts.shape == (6, 5) and found.r.value > 0.3 and found.r.p < 0.01


@pytest.mark.parametrize(
    "make",
    [biased_noise, lambda seed, _: session(shape=(10, 10, 4), signal=3, seed=seed, map_seed=seed)],
    ids=["bias and veins", "unrelated maps"],
)
def test_sessions_that_share_no_map_do_not_repeat(make):
    found = [compared(make(2 * n, n), make(2 * n + 1, n), permutations=39) for n in range(30)]
    p = np.array([[one.r.p, one.r_aligned.p, one.mutual_information.p] for one in found])
    assert (p < 0.05).sum(axis=0).max() <= 4
    assert abs(np.mean([one.r_aligned.value for one in found])) < 0.05


def test_the_papers_procedure_finds_a_map_but_also_aligns_noise():
    assert compared(session(), session(seed=1), "paper").r.interval[0] > 0.6
    noise = [session("noise", runs=9, shape=(10, 10, 4), seed=seed) for seed in (0, 1)]
    paper, default = compared(*noise, "paper"), compared(*noise)
    assert paper.r_aligned.value > 0.9 and paper.stability[0].share > 0.5
    assert default.r_aligned.value == default.r.value and default.stability[0].share < 0.05


def test_what_cannot_be_compared_is_named():
    first, away = session(), np.eye(4)
    away[0, 3] = 15
    for second, cause in (
        (replace(first, grid=first.grid.moved(away)), "hardly overlap"),
        (session(runs=1), "two runs"),
        (first.of_voxels(np.arange(0)), "measured voxels"),
    ):
        with pytest.raises(Unworkable, match=cause):
            compared(first, second)
