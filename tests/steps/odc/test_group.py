import os
import subprocess
import sys
from dataclasses import replace
from itertools import product

import matplotlib
import numpy as np
import pytest
from scipy import stats

from bids_stereo.core.results import ResultRow
from bids_stereo.steps.group import Group
from bids_stereo.steps.odc.group import group_statistics
from tests.analysis.odc.group_profiles import AS_ACCURACY, DEPTHS, profiles


def row(measure, value, **columns):
    columns = {"session": "1", "roi": "V1", "hemi": "L"} | columns
    return ResultRow(analysis="odc", measure=measure, value=value, **columns)


def by_depth(measure, values):
    return {
        str(who): [row(measure, value, depth=d) for d, value in zip(DEPTHS, own, strict=True)]
        for who, own in enumerate(values)
    }


def responses(count=7, tasks=("checks", "fix")):
    rng = np.random.default_rng(0)
    cells = list(product(("stimulated", "unstimulated"), tasks, (0.1, 0.3, 0.5, 0.7, 0.9)))
    return {
        str(who): [
            row("response", rng.normal(d * (t == "fix"), 0.1), condition=c, task=t, depth=d)
            for c, t, d in cells
        ]
        for who in range(count)
    }


def run(tmp_path, tables):
    sections = group_statistics(Group(tmp_path, tables, 0))
    rows = {(own.measure, own.condition): own for section in sections for own in section.rows}
    return rows, " ".join(text for own in sections for text in own.summary + own.warnings)


def test_the_anova_finds_its_term_and_counts_participants_not_sessions(tmp_path):
    tables = responses()
    rows, text = run(tmp_path, tables)
    found = rows["F_response", "attention:depth"]
    assert (found.df, found.n, rows["df_error_response", "attention:depth"].value) == (4, 7, 24)
    assert found.p < rows["epsilon_response", "attention:depth"].p < 1e-4
    assert rows["F_response", "stimulation"].p > 0.05
    assert "attention x depth (F(4, 24)" in text
    assert "Depths need surfaces or a rim" in text
    tables["0"] = [
        replace(own, session=session, value=own.value + shift * own.depth)
        for own in tables["0"]
        for session, shift in (("1", -1), ("2", 1))
    ]
    again = run(tmp_path, tables)[0]["F_response", "attention:depth"]
    assert (again.value, again.n) == pytest.approx((found.value, 7))


def test_one_task_and_small_groups_are_named(tmp_path):
    rows, text = run(tmp_path, responses(tasks=("fix",)))
    assert {term for _, term in rows} == {"stimulation", "depth", "stimulation:depth"}
    assert "cannot test attention: there is only one task" in text
    rows, text = run(tmp_path, responses(count=2))
    assert not rows and "needs 3 participants with every cell, and has 2" in text


def test_those_without_a_wavelength_are_named(tmp_path):
    values = np.random.default_rng(0).normal(2.7, 0.1, (7, 6)).astype(object)
    values[1], values[2, 3], values[:5, 0] = None, None, None
    rows, text = run(tmp_path, by_depth("wavelength", values))
    assert (rows["F_wavelength", "depth"].n, rows["F_wavelength", "depth"].df) == (5, 4)
    assert "leaves out depth 0.143, sub-1, sub-2" in text
    rows, text = run(tmp_path, by_depth("wavelength", np.full((4, 6), None)))
    assert not rows and "no power" in text


def test_shares_are_compared_within_participants(tmp_path):
    shares = np.random.default_rng(0).uniform(size=(6, 4))
    tables = {
        str(who): [
            row("significant_fraction", v1),
            row("significant_fraction", 1.0, condition="dorsal"),
            row("significant_fraction", v2, roi="V2"),
            row("dorsal_share", dorsal, null=null),
        ]
        for who, (v1, v2, dorsal, null) in enumerate(shares)
    }
    rows, _ = run(tmp_path, tables)
    keys = ("significant_fraction_difference", "V1-V2"), ("dorsal_excess", None)
    for key, (one, other) in zip(keys, shares.T.reshape(2, 2, -1), strict=True):
        expected = np.mean(one - other), stats.ttest_rel(one, other).pvalue
        assert (rows[key].value, rows[key].p) == pytest.approx(expected)


def test_a_peak_is_reported_unless_the_sampler_failed(tmp_path, monkeypatch):
    from bids_stereo.analysis.odc import depth_sampler

    tables = by_depth("power", profiles(np.random.default_rng(3), bend=AS_ACCURACY, peak=0.6))
    rows, text = run(tmp_path, tables)
    assert rows["peak_depth_power", None].value == pytest.approx(0.6, abs=0.15)
    assert "is curved, with its peak" in text

    monkeypatch.setattr(depth_sampler, "_ATTEMPTS", ((0.02, 1),))  # steps far too long to mix
    rows, text = run(tmp_path, tables)
    assert {measure for measure, _ in rows} == {"r_hat_power", "ess_power", "divergences_power"}
    assert "quadratic model of the columns' power in left V1 did not converge" in text


@pytest.mark.slow
def test_the_sampler_is_imported_only_when_needed_and_leaves_no_trace(tmp_path):
    code = (
        "import sys; from bids_stereo.steps.odc.group import Group, group_statistics\n"
        "assert group_statistics(Group(None, {'1': []}, 0)) == []\n"
        "assert not {'jax', 'arviz'} & set(sys.modules)\n"
        "import bids_stereo.analysis.odc.depth_sampler"
    )
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    environment = os.environ | home | {"MPLCONFIGDIR": matplotlib.get_cachedir()}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0 and b"ArviZ" not in done.stderr
    assert not list(tmp_path.iterdir())
