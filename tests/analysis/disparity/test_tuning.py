from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.analysis.disparity.tuning import (
    fit_groups,
    group_voxels,
    held_out_errors,
    merge_by_levels,
)
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Tuning
from tests.analysis.disparity.synthetic import responses

PAPER = Tuning(variant="paper")


def test_noise_has_peaks_only_when_grouped_and_fitted_on_the_same_runs():
    noise = responses("noise")[0]
    assert np.abs(np.diag(group_voxels(noise, Tuning()).profiles)).max() < 0.1
    assert np.diag(group_voxels(noise, PAPER).profiles).min() > 0.4


def test_groups_peak_at_their_level():
    groups = group_voxels(responses("scattered")[0], Tuning())
    assert groups.profiles.argmax(axis=1).tolist() == list(range(6))
    assert groups.counts.sum() == pytest.approx(3200)


def test_merged_groups_are_those_of_all_the_voxels():
    data = responses("scattered")[0]
    parts = [group_voxels(data.of_voxels(part), PAPER) for part in np.split(np.arange(3200), [900])]
    (merged,), whole = merge_by_levels(parts), group_voxels(data, PAPER)
    np.testing.assert_allclose(merged.profiles, whole.profiles)
    np.testing.assert_allclose(merged.scatter, whole.scatter)


def test_the_gabor_wins_where_curves_have_troughs():
    data = responses("noise")[0]
    offset = data.levels_arcmin[:, None] - np.resize(data.levels_arcmin, 3200)
    curves = 2 * np.exp(-0.5 * (offset / 11) ** 2) * np.cos(2 * np.pi * offset / 31)
    data = replace(data, by_run=data.by_run + curves)
    groups = group_voxels(data, Tuning())
    gabors, gaussians = (fit_groups(groups, carrier=carrier) for carrier in (True, False))
    assert gabors.aic.mean() < gaussians.aic.mean()
    assert np.sum(gabors.chi_square_p < 0.05) < np.sum(gaussians.chi_square_p < 0.05)
    assert np.all(np.less(*held_out_errors(data, Tuning()).T))


def test_two_runs_cannot_be_split_three_ways():
    with pytest.raises(Unworkable, match="at least 3 runs"):
        held_out_errors(responses("noise", runs=2)[0], Tuning())
