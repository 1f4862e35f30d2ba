import numpy as np
import pytest

from bids_stereo.analysis.odc.blind_spot import check_blind_spot
from bids_stereo.analysis.odc.folds import eye_swaps
from bids_stereo.analysis.odc.reliability import (
    RunMaps,
    agreement,
    split_runs,
    whole_reliability,
    without_bias,
)

IJK = np.argwhere(np.ones((40, 40, 2)))
FIRST = split_runs("ab" * 4)
SWAPS = eye_swaps(8, 1000, np.random.default_rng(0))


def test_halves_are_balanced_over_tasks():
    tasks = np.array(list("abababa"))
    first = split_runs(tasks)
    assert [first[tasks == task].sum() for task in "ab"] == [2, 2] and first.sum() == 4
    assert split_runs("aaabbb").sum() == 3


def test_r_and_its_null_are_numpys():
    maps = np.random.default_rng(1).normal(size=(8, 200))
    maps -= maps.mean(axis=1, keepdims=True)
    found = agreement(maps, FIRST, SWAPS)
    for signs, r in ((np.ones(8), found.r.value), (SWAPS[40], found.r.null[40])):
        own = maps * signs[:, None]
        assert r == pytest.approx(np.corrcoef(own[FIRST].sum(0), own[~FIRST].sum(0))[0, 1])


@pytest.mark.parametrize("runs", [3, 4, 7])
def test_the_corrected_r_is_the_whole_maps_reliability(runs):
    first = split_runs("a" * runs)
    halves = [count / (count + 5) for count in (first.sum(), (~first).sum())]
    assert whole_reliability(np.sqrt(np.prod(halves)), first) == pytest.approx(runs / (runs + 5))
    assert whole_reliability(-1.0, first) == -1 and whole_reliability(1.0, first) == 1


@pytest.mark.parametrize("kind", ["bias", "slow", "columns"])
def test_only_columns_pass_for_columns(kind):
    rng = np.random.default_rng(2)
    gain = np.exp(0.5 * rng.normal(size=len(IJK)))
    wave = np.sin(2 * np.pi * 0.7 * IJK[:, 0] / (3 if kind == "columns" else 40))
    difference = (gain if kind == "bias" else wave) + rng.normal(size=(8, len(IJK)))
    response = 3 * gain + 4 * rng.normal(size=difference.shape)
    maps = RunMaps(difference, response, np.ones_like(response), 400)
    fine = maps.fine(np.arange(len(IJK)), IJK, np.full(3, 0.7))
    r = agreement(without_bias(*fine, maps.bias(np.arange(len(IJK)))), FIRST, SWAPS).r.value
    assert np.corrcoef(difference[FIRST].sum(0), difference[~FIRST].sum(0))[0, 1] > 0.5
    assert r > 0.6 if kind == "columns" else abs(r) < 0.06


def test_columns_that_follow_the_response_by_chance_are_kept():
    rng, every = np.random.default_rng(4), np.arange(len(IJK))
    wave = np.sin(2 * np.pi * 0.7 * IJK[:, 0] / 3)
    difference = wave + 0.5 * rng.normal(size=(8, len(IJK)))
    response = 3 + 0.5 * wave + rng.normal(size=difference.shape)
    maps = RunMaps(difference, response, np.ones_like(response), 400)
    fine = maps.fine(every, IJK, np.full(3, 0.7))
    kept = without_bias(*fine, maps.bias(every))
    assert agreement(kept, FIRST, SWAPS).r.value > 0.85
    swapped = RunMaps(-difference, response, maps.variance, 400).bias(every)
    np.testing.assert_allclose(without_bias(-fine[0], fine[1], swapped), -kept)


def test_strong_columns_and_an_eye_bias_are_no_blind_spot():
    rng, found = np.random.default_rng(3), 0
    xy = np.argwhere(np.ones((40, 40))) * 0.5 + [0.5, -10]
    for _ in range(40):
        angles = rng.uniform(0, np.pi, 12)
        phases = xy @ [np.cos(angles), np.sin(angles)] * 2 * np.pi / 3 + rng.uniform(0, 7, 12)
        difference = 1 + np.sin(phases).sum(axis=1) + 0.1 * rng.normal(size=(8, len(xy)))
        found += check_blind_spot(difference, xy, xy, 99, rng).p < 0.05
    assert found <= 6
