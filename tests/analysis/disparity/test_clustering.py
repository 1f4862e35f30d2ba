from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from bids_stereo.analysis.disparity.clustering import (
    Tally,
    bootstrap,
    cluster,
    false_alarms,
    over_participants,
    simulate_columns,
)
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Clustering
from tests.analysis.disparity.clustering_cases import CASES, small
from tests.analysis.disparity.synthetic import responses

PAPER = Clustering(variant="paper")


def run(data, settings=None, permutations=39, seed=0):
    return cluster(data, settings or Clustering(), permutations, np.random.default_rng(seed))


def test_the_paper_variant_equals_a_count_of_every_pair():
    data, _ = responses("columns", runs=5, shape=(5, 4, 3))
    data = data.of_voxels(np.random.default_rng(0).random(60) < 0.8)
    touching = np.abs(data.ijk[:, None] - data.ijk).max(axis=2) == 1
    counts = np.zeros((6, 6))
    for held in map(list, combinations(range(5), 2)):
        own = np.delete(data.by_run, held, axis=0).mean(axis=0).argmax(axis=0)
        theirs = data.by_run[held].mean(axis=0).argmax(axis=0)
        for voxel, neighbour in np.argwhere(touching):
            counts[own[voxel], theirs[neighbour]] += 1
    matrix = counts / counts.sum(axis=1, keepdims=True) / (counts.sum(axis=0) / counts.sum())
    result = run(data, PAPER)
    np.testing.assert_allclose(result.tally.matrix, matrix)
    assert result.diagonal == pytest.approx(np.trace(matrix) / 6)


def test_columns_are_found_with_four_runs_and_vanish_when_shuffled():
    result = run(responses("columns", runs=4, shape=(16, 16, 6))[0], permutations=199)
    assert result.p < 0.01
    assert 1 < result.interval[0] < result.diagonal < result.interval[1]
    assert result.shuffled.diagonal == pytest.approx(1, abs=0.05)


def test_wide_columns_exceed_blur():
    assert run(small("columns", 0, signal=2, column_mm=4, smooth_voxels=0.5)).exceeds_blur


@pytest.mark.parametrize("case", list(CASES)[:4])
def test_data_without_a_map_are_not_clustered(case):
    results = [run(CASES[case](seed), seed=seed) for seed in range(20)]
    assert sum(result.p < 0.05 for result in results) <= stats.binom.ppf(0.99, 20, 0.05)
    assert np.mean([result.diagonal for result in results]) == pytest.approx(1, abs=0.05)


def test_blur_alone_is_predicted_and_not_called_more():
    results = [run(CASES["blurred scattered tuning"](seed), seed=seed) for seed in range(10)]
    measured = np.mean([result.diagonal for result in results])
    assert measured > 1.15
    assert np.mean([result.scattered for result in results]) == pytest.approx(measured, abs=0.05)
    assert not any(result.exceeds_blur for result in results)


def test_the_papers_bootstrap_has_its_closed_form():
    # Two cells from a 2 by 2 matrix both lie on its diagonal one time in four.
    null = bootstrap(np.array([[1.5, 0.5], [0.5, 1.5]]), np.random.default_rng(0))
    assert np.mean(null == 1.5) == pytest.approx(0.25, abs=0.02)


def test_false_alarms_are_counted_without_the_datas_map():
    data = small("columns", 0, signal=3)
    assert run(data, PAPER).p < 0.05
    assert 0 < false_alarms(data, np.random.default_rng(0)) < 0.2


def test_wider_columns_give_larger_diagonals():
    data = small("scattered", 0, signal=2, smooth_voxels=0)
    tallies = simulate_columns(data, Clustering(), np.random.default_rng(0))
    assert list(tallies) == [1, 2, 3, 4]
    assert np.all(np.diff([tally.diagonal for tally in tallies.values()]) > 0)


@pytest.mark.parametrize(("runs", "levels"), [(2, (0, 6)), (3, range(-18, 19, 3)), (12, (3, 4, 9))])
def test_any_design_works_in_a_single_slice(runs, levels):
    data, _ = responses("columns", runs=runs, levels=levels, shape=(16, 16, 1), signal=4)
    result = run(data)
    assert result.diagonal - 1 > 2 * abs(result.shuffled.diagonal - 1)
    assert np.isfinite(result.scattered).all()
    assert (result.interval is None) == (runs == 2)


def test_voxels_without_a_preference_are_no_cluster():
    data = small("noise", 0)
    flat = replace(data, by_run=np.where(data.ijk[:, 0] < 6, np.float32(0), data.by_run))
    assert run(flat).diagonal == run(data.of_voxels(data.ijk[:, 0] >= 6)).diagonal


def test_what_cannot_be_computed_is_named():
    data = small("noise", 0)
    for bad, cause in [
        (replace(data, by_run=data.by_run[:1]), "different runs"),
        (replace(data, by_run=data.by_run[:, :1]), "one disparity level"),
        (data.of_voxels(np.arange(0)), "have a neighbour"),
        (data.of_voxels((data.ijk % 2 == 0).all(axis=1)), "have a neighbour"),
    ]:
        with pytest.raises(Unworkable, match=cause):
            run(bad)


def test_participants_of_equal_size_get_students_t_test():
    diagonals = [1.1, 1.3, 0.95, 1.25]
    tallies = [Tally(np.array([[d, 2 - d], [2 - d, d]]), np.ones((2, 2))) for d in diagonals]
    interval, p = over_participants(tallies)
    peer = stats.ttest_1samp(diagonals, 1)
    assert (*interval, p) == pytest.approx((*peer.confidence_interval(), peer.pvalue))
    assert over_participants(tallies[:1] * 2)[1] is None
