import numpy as np
import pytest
from scipy.ndimage import label
from scipy.spatial import KDTree

from bids_stereo.core.space import Grid
from bids_stereo.simulate.cortex import equivolume_depth
from bids_stereo.simulate.disparity import DisparityStudy
from bids_stereo.simulate.head import TISSUES, CortexPoints, make_head
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.study import Event
from bids_stereo.simulate.vessels import time_courses


@pytest.fixture(scope="module")
def head():
    return make_head(28, np.random.default_rng(0))


@pytest.mark.parametrize("power", [2, 3], ids=["cylinder", "sphere"])
@pytest.mark.parametrize("mid", [3.0, -3.0], ids=["gyrus", "sulcus"])
def test_depth_matches_the_closed_forms(power, mid):
    height = np.linspace(-1.25, 1.25, 9)
    radii = mid + height
    ratios = (radii[[0, -1]] / mid) ** (power - 1)
    expected = (radii**power - radii[0] ** power) / (radii[-1] ** power - radii[0] ** power)
    np.testing.assert_allclose(equivolume_depth(height, ratios[None]), expected, atol=1e-12)


@pytest.mark.parametrize("side", "LR")
def test_surfaces_bound_a_cortex_that_does_not_cross_itself(head, side):
    mesh = head.hemispheres[side]
    assert ((mesh.pial_mm[:, 0] < 0) == (side == "L")).all()
    assert KDTree(mesh.white_mm).query(mesh.pial_mm)[0].min() > 2.3
    for vertices, depth in ((mesh.white_mm, 0), (mesh.pial_mm, 1)):
        a, b, c = vertices[mesh.faces.T]
        assert ((np.cross(b - a, c - a) * mesh.normals[mesh.faces].mean(1)).sum(axis=1) > 0).all()
        points = head.locate(vertices)
        assert np.abs(points.depth - depth).mean() < 0.02
        assert np.linalg.norm(points.foot_mm - mesh.mid_mm, axis=1).mean() < 0.1


def test_each_fifth_of_depth_holds_a_fifth_of_the_grey_matter(head):
    grid = head.height.grid
    labels = head.labels(grid)
    depth = head.locate(grid.points(labels == TISSUES.index("gm"))).depth
    np.testing.assert_allclose(np.histogram(depth, 5, (0, 1))[0] / len(depth), 0.2, atol=0.01)
    assert label(labels == TISSUES.index("wm"))[1] == 2
    assert set(np.unique(labels)) == set(range(len(TISSUES)))


@pytest.mark.parametrize("width_mm", [1.0, 3.0])
def test_columns_have_the_chosen_width(head, width_mm):
    options = DisparityOptions(column_width_mm=width_mm, width_slope=0)
    sheet = Grid((256, 256, 1), np.diag([width_mm / 4] * 3 + [1]))
    study = DisparityStudy(options, head, sheet, np.random.default_rng(0))
    maps = study.maps(CortexPoints(sheet.points(), sheet.points(), np.zeros(sheet.size)))
    power = np.abs(np.fft.fft2(maps["preference"].values.reshape(256, 256))) ** 2
    per_mm = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256, width_mm / 4)] * 2))
    assert 0.5 / np.average(per_mm, weights=power) == pytest.approx(width_mm, rel=0.1)
    assert (maps["width"].values == options.width_arcmin).all()


def test_the_response_peaks_after_five_seconds_and_a_long_block_settles_at_one():
    times_s = np.arange(0, 80, 0.1)
    brief, long = time_courses([Event(10, 0.1, 0, {}), Event(0, 80, 1, {})], 2, times_s).T
    assert times_s[brief.argmax()] == pytest.approx(15.2, abs=0.2)
    assert brief.min() < 0 and not brief[times_s < 10].any()
    assert long[-1] == pytest.approx(1)
