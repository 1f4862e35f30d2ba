import numpy as np
import pytest
from scipy import stats

from bids_stereo.analysis.stats.group import summarize
from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p, relabel_runs, shuffle_within_runs
from bids_stereo.core.results import ResultRow


def row(value, analysis="decoding", **fields):
    return ResultRow(analysis=analysis, measure="m", value=value, **fields)


def test_p_is_never_zero_and_ties_count():
    assert permutation_p(1.0, np.zeros(99)) == 0.01
    assert permutation_p(0.1 + 0.2, np.array([0.3, 0.2, np.nan])) == 0.75
    assert np.isnan(permutation_p(np.nan, np.zeros(99)))


def test_shuffles_stay_within_runs():
    labels = np.arange(6)
    shuffled = shuffle_within_runs(labels, labels % 2, 500, np.random.default_rng(0))
    assert (shuffled % 2 == labels % 2).all() and (np.sort(shuffled) == labels).all()
    assert len(np.unique(shuffled, axis=0)) == 36


def test_relabelling_keeps_each_map_whole():
    estimates = np.arange(60.0).reshape(4, 5, 3)
    estimates[0, 2] = np.nan
    relabelled = relabel_runs(estimates, np.random.default_rng(0))
    assert np.isnan(relabelled[0, 2]).all() and (relabelled[1:] != estimates[1:]).any()
    assert (np.diff(relabelled[1:], axis=2) == 1).all()
    np.testing.assert_array_equal(np.sort(relabelled, axis=1), np.sort(estimates, axis=1))


def test_the_interval_of_a_mean_is_students():
    values = np.array([0.4, 0.9, 0.5, 0.7])
    expected = tuple(stats.ttest_1samp(values, 0).confidence_interval())
    assert interval_over_runs(lambda runs: values[runs].mean(), 4) == pytest.approx(expected)


def test_the_group_summary_agrees_with_scipy():
    values, nulls = np.array([0.6, 0.7, 0.55, 0.9]), np.array([0.5, 0.49, 0.52, 0.5])
    tables = {str(i): [row(values[i], null=nulls[i])] for i in range(4)}
    (found,) = summarize({**tables, "empty": [row(None), row(float("nan"))]})
    assert (found.value, found.null) == pytest.approx((values.mean(), nulls.mean()))
    interval = tuple(stats.ttest_1samp(values, 0).confidence_interval())
    assert (found.ci_low, found.ci_high) == pytest.approx(interval)
    assert found.p == pytest.approx(stats.ttest_rel(values, nulls).pvalue)
    assert (found.n, found.df) == (4, 3)


def test_one_participant_or_equal_values_give_no_p():
    own = [row(0.7, null=0.5, p=0.01, ci_low=0.6, ci_high=0.8, n=96)]
    assert summarize({"a": own}) == [row(0.7, null=0.5, n=1)]
    assert summarize(dict.fromkeys("abc", own))[0].p is None


def test_qc_runs_are_pooled_within_participants_first():
    many = [row(10.0, "qc", condition=f"run-{run}") for run in range(5)]
    (found,) = summarize({"a": many, "b": [row(20.0, "qc", condition="run-9")]})
    assert (found.condition, found.value, found.n, found.p) == (None, 15.0, 2, None)


def test_session_labels_do_not_split_the_group():
    tables = {
        "a": [row(1.0, session="x"), row(3.0, session="y")],
        "b": [row(4.0, session="z")],
        "c": [row(0.0, session="x"), row(9.0)],
    }
    found = {own.session: (own.value, own.n) for own in summarize(tables)}
    assert found == {"x": (0.5, 2), "y": (3.0, 1), "z": (4.0, 1), None: (5.0, 3)}
