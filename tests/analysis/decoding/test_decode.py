from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.analysis.decoding.decode import choose_units, decode
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Decoding, Glm
from tests.analysis.glm.runs import ar_noise, blocks, design_of, haxby_runs, responses

QUICK = Decoding(permutations=99, voxels=40)


def simulate(rng, orders, truth, units, rho=0.3, **timing):
    runs = []
    for order in orders:
        events = blocks(order, **timing)
        series = 100 + ar_noise(rng, 100, units, rho)
        series += responses(events, truth) if truth else 0
        runs.append(fit_series(series, design_of(events), "ar1", Glm().delay_limit_s)[1])
    return runs


@pytest.mark.parametrize(("pairs", "timing"), [(8, {}), (15, {"gap_s": 0, "first_s": -48})])
def test_units_without_a_mean_response_are_found_among_responsive_ones(pairs, timing):
    rng = np.random.default_rng(0)
    tuned = np.r_[rng.choice([-1.0, 1.0], 20), np.zeros(980)]
    common = np.r_[np.zeros(500), np.full(500, 3.0)]
    orders = [rng.permutation(list("ab" * pairs)) for _ in range(4)]
    runs = simulate(rng, orders, {"a": common + tuned, "b": common - tuned}, 1000, **timing)
    result = decode(runs, np.ones(1000, bool), QUICK, rng)
    assert result.accuracy > 0.9 and result.p == 0.01
    assert result.interval[0] < result.accuracy <= result.interval[1] <= 1
    assert decode(runs, tuned == 0, QUICK, rng).accuracy < 0.7


def test_the_rankings_take_turns():
    response, variation = np.array([[9.0, 8, 7, 0, 0]]), np.array([[5.0, 0, 0, 1, 4]])
    assert choose_units(response, variation, 3).tolist() == [0, 1, 4]
    assert choose_units(response, variation, 9).tolist() == [0, 1, 2, 3, 4]
    assert choose_units(0 * response, variation, 3).tolist() == [0, 3, 4]


@pytest.mark.parametrize("order", ["random", "ab" * 6, "a" * 6 + "b" * 6, "abc" * 4])
def test_noise_is_significant_at_the_nominal_rate(order):
    rng = np.random.default_rng(1)
    orders = [rng.permutation(list("aab" * 4)) if order == "random" else order for _ in range(4)]
    runs = simulate(rng, orders, None, 200 * 100, rho=0.5)
    settings = Decoding(permutations=19, voxels=40)
    results = [decode(runs, np.arange(20_000) // 100 == i, settings, rng) for i in range(200)]
    hits = sum(result.p <= 0.05 for result in results)
    print(f"{order}: {hits} of 200")
    assert hits <= 17  # the 99th percentile of a true rate of 5%
    chance = 1 / len(results[0].classes)
    assert np.mean([result.accuracy for result in results]) == pytest.approx(chance, abs=0.02)
    assert np.mean([result.null for result in results]) == pytest.approx(chance, abs=0.01)


def test_haxby_decodes_eight_classes_but_not_shuffled_ones(public_data):
    rng = np.random.default_rng(2)
    data = haxby_runs(public_data("haxby-slice"))
    runs = [fit_series(*run, "ar1", Glm().delay_limit_s)[1] for run in data]
    settings, region = Decoding(permutations=99), np.ones(530, bool)
    result = decode(runs, region, settings, rng)
    print(f"{result.accuracy:.3f}, null {result.null.mean():.3f}", [run.delay_s for run in runs])
    assert result.accuracy >= 0.65 and result.p == 0.01
    assert result.null.mean() == pytest.approx(1 / 8, abs=0.015)
    shuffled = [replace(run, conditions=tuple(rng.permutation(run.conditions))) for run in runs]
    assert decode(shuffled, region, settings, rng).p > 0.05


def test_classes_that_do_not_recur_are_left_out():
    rng = np.random.default_rng(3)
    runs = simulate(rng, ["abab", "abcab", "aad"], None, 10)
    result = decode(runs, np.ones(10, bool), QUICK, rng)
    assert (result.classes, result.runs, result.confusion.sum()) == (("a", "b"), 2, 8)


@pytest.mark.parametrize(
    ("orders", "inside", "cause"),
    [
        (["abab"], True, "one run"),
        (["aa", "aa"], True, "one class"),
        (["aa", "bb", "aa", "bb"], True, "within one run"),
        (["ab", "ba"], False, "no voxel"),
    ],
)
def test_what_cannot_be_decoded_is_named(orders, inside, cause):
    rng = np.random.default_rng(4)
    with pytest.raises(Unworkable, match=cause):
        decode(simulate(rng, orders, None, 3), np.full(3, inside), QUICK, rng)
