"""The depth study: the paper's design, and what each kind of region carries."""

import numpy as np
import pytest
from scipy.signal import detrend

from bids_stereo.simulate import spheres
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.depth import DepthStudy
from bids_stereo.simulate.head import CortexPoints
from bids_stereo.simulate.options import DepthOptions
from bids_stereo.simulate.placement import plan_slab
from bids_stereo.simulate.truth import Truth
from tests.simulate.studies import files, load

SMALL = {"matrix": (18, 20, 18), "preprocessed": True, "anatomy": False}


def grid_of(run):
    events = spheres.sphere_trials(run, np.random.default_rng(run))
    return np.array(sorted(tuple(event.columns.values()) for event in events))


def test_the_grids_are_those_of_the_papers_table():
    odd, even = grid_of(1), grid_of(2)
    assert odd[:6, 1] == pytest.approx([-2.00, -1.27, -0.54, 0.18, 0.91, 1.63], abs=0.01)
    assert odd[:6, 2] == pytest.approx([42.79, 38.69, 36.35, 35.88, 37.30, 40.53], abs=0.05)
    assert even[-6:, 1] == pytest.approx([-1.50, -0.95, -0.41, 0.14, 0.68, 1.23], abs=0.01)
    means = odd[:, 2].reshape(6, 6).mean(axis=1)
    assert means == pytest.approx([38.6, 25.6, 11.1, -5.2, -23.6, -44.6], abs=0.1)
    assert sorted((odd * [1, -1, 1]).tolist()) == even.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_trials_are_jittered_and_fit_into_the_run(seed):
    rng = np.random.default_rng(seed)
    onsets = np.array([event.onset_s for event in spheres.sphere_trials(1, rng)])
    gaps = np.diff(onsets) - 3
    assert len(onsets) == 36 and gaps.min() > 1.99 and onsets[-1] + 3 < 290
    assert 1 <= np.sum(gaps > 6.01) <= 9
    assert np.mean(onsets % 2 > 0.01) > 0.8
    blocks = spheres.quadrant_blocks(rng)
    assert np.unique([b.condition for b in blocks], return_counts=True)[1].tolist() == [5] * 4
    assert blocks[-1].onset_s + 8 < 290


def brain(seed=0, **changes):
    class Head:
        semi_axes_mm = np.array([36.0, 43, 34])

    options, rng = DepthOptions(**changes), np.random.default_rng(seed)
    study = DepthStudy(options, Head, plan_slab(options, Head), rng)
    at_mm = np.random.default_rng(9).uniform(-30, 30, (5000, 3))
    return study, CortexPoints(at_mm, at_mm, np.full(len(at_mm), 0.5))


@pytest.mark.parametrize("run", [1, 2])
def test_every_depth_gives_a_horizontal_region_the_same_patterns_within_a_run(run):
    study, points = brain()
    places = sorted(e.condition for e in spheres.sphere_trials(run, np.random.default_rng(0)))
    by_depth = {}
    for name in ("strong", "weak", "horizontal"):
        response = study.response(0, points.only(study.regions(points)[name]))
        rows = response[:, places].reshape(-1, 6, 6)
        assert rows.std(axis=2).mean() > 0.3
        by_depth[name] = np.ptp(rows, axis=1).mean()
    assert by_depth["horizontal"] == 0
    assert by_depth["strong"] > 2 * by_depth["weak"] > 0


def test_regions_are_many_and_apart_and_participants_differ():
    study, points = brain(regions=10)
    regions = study.regions(points)
    assert list(regions)[3:6] == ["control", "strong2", "weak2"] and len(regions) == 10
    assert np.sum(list(regions.values()), axis=0).max() == 1
    assert all(members.any() for members in regions.values())
    assert not study.responsive(points)[regions["control2"]].any()
    other, _ = brain(seed=1, regions=10)
    strong = points.only(regions["strong"])
    tuned = [each.maps(strong)["preference"].values for each in (study, other)]
    assert abs(np.corrcoef(*tuned)[0, 1]) < 0.4


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("depth")
    simulate("depth", folder, DepthOptions(**SMALL, runs=2, localizer_runs=1, noise=0))
    return folder


def test_each_task_has_its_runs_and_columns(quiet):
    tables = {p.name[14:-11]: p.read_text().splitlines() for p in files(quiet, "events.tsv")}
    assert list(tables) == ["task-depth_run-01", "task-depth_run-02", "task-localizer_run-01"]
    first, second, localizer = tables.values()
    assert first[0].split() == ["onset", "duration", "position_z", "position_x", "disparity"]
    assert localizer[0].split() == ["onset", "duration", "trial_type"]
    assert any("\t-1.5\t-2.0\t" in row for row in first)
    assert any("\t-1.5\t2.0\t" in row for row in second)


def test_voxels_follow_their_true_preferences_and_nothing_leaks_to_the_control(quiet):
    series, truth = load(files(quiet, "run-01_bold.nii.gz")[0]), Truth(quiet)
    onsets, _, z, x, _ = np.loadtxt(files(quiet, "events.tsv")[0], skiprows=1).T
    grid = type(series)(series.data[..., 0], series.affine).grid
    assert np.ptp(series.data[truth.on("label-control_mask", grid) > 0], axis=1).max() <= 1
    strong = truth.on("label-strong_mask", grid) > 0
    responses = detrend(series.data[strong][:, np.rint(onsets / 2 + 3).astype(int)])
    for name, toward in (("preference", -z), ("x", x)):
        true = truth.on(name, grid)[strong]
        known = np.isfinite(true)
        assert np.corrcoef((responses @ toward)[known], true[known])[0, 1] > 0.5


def test_no_signal_leaves_a_still_image(tmp_path):
    options = DepthOptions(**SMALL, runs=1, volumes=12, localizer_runs=0, noise=0, signal=0)
    simulate("depth", tmp_path, options)
    (run,) = files(tmp_path, "bold.nii.gz")
    assert np.ptp(load(run).data, axis=-1).max() == 0
