import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events
from tests.analysis.glm.runs import blocks, design_of


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("duration_s", [0.0, 7.3])
def test_regressors_agree_with_nilearn(hrf, duration_s):
    onsets = (-4.2, 21.37, 60.0, 95.9)
    events = Events(onsets, (duration_s,) * 4, {})
    design = make_design(events, ["a"] * 4, volumes=60, tr_s=2.0, start_s=0.9, hrf=hrf)
    times = np.arange(60) * 2.0 + 0.9
    theirs = compute_regressor((onsets, [duration_s] * 4, [1] * 4), hrf, times, oversampling=400)[0]
    if not duration_s:
        theirs /= 2.0 / 400  # nilearn's impulse lasts one step of its fine grid
    np.testing.assert_allclose(design.task, theirs, atol=0.01 * theirs.max())


def test_non_steady_volumes_keep_the_clock():
    events = blocks(["near far", "-3", "constant"])
    whole, cut = design_of(events), design_of(events, non_steady=3)
    assert cut.conditions == ("-3", "constant", "near far")
    np.testing.assert_array_equal(cut.task, whole.task[3:])


def test_useless_confounds_are_dropped_and_leading_gaps_filled():
    x = np.random.default_rng(0).standard_normal(100)
    confounds = {
        "x": x,
        "twice": 2 * x + 1,
        "flat": np.full(100, 0.1),
        "empty": np.full(100, np.nan),
        "x_derivative1": np.diff(x, prepend=np.nan) * 1e-6,
    }
    design = design_of(blocks("ab"), confounds=confounds)
    assert design.dropped_confounds == ("twice", "flat", "empty")
    assert np.linalg.matrix_rank(design.nuisance) == len(design.nuisance_names)


def test_a_gap_inside_a_confound_is_named():
    with pytest.raises(Unworkable, match="confound x"):
        design_of(blocks("ab"), confounds={"x": np.r_[1.0, np.nan, np.arange(98)]})


def test_late_and_unlabelled_events_get_no_pattern():
    events = Events((296.0, 50.0, 10.0, 90.0, 400.0), (12.0,) * 5, {})
    design = make_design(events, ["a", "b", "a", None, "c"], volumes=100, tr_s=3.0)
    assert design.conditions == ("a", "b")
    assert design.trial_conditions == ("a", "b")


def test_a_run_without_events_is_named():
    with pytest.raises(Unworkable, match="No event"):
        design_of(blocks("ab", first_s=12_000))
