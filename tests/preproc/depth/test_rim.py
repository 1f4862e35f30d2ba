import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.core.cortex import GREY
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.preproc.depth import cortex_from_rim, layers_on_grid, rim_layers, voxel_layers
from bids_stereo.preproc.mesh import vertex_normals
from tests.preproc.depth.shells import SHELLS, Shell, box, read


def stack(*codes):
    """A flat rim with these codes along z, in voxels of 0.5 mm."""
    return Volume(np.tile(codes, (12, 12, 1)), np.diag([0.5, 0.5, 0.5, 1]))


@pytest.mark.parametrize("model", ["equivol", "equidist"])
@pytest.mark.parametrize("voxel_mm", [0.3, (0.2, 0.3, 0.45)], ids=str)
@pytest.mark.parametrize("shell", SHELLS, ids=str)
def test_depth_follows_the_closed_form_with_eight_voxels_across(shell, voxel_mm, model):
    grid = box(9, voxel_mm)
    rim = shell.rim(grid)
    depth = rim_layers(rim, model).depth
    assert np.abs(depth - shell.depth_image(grid, model))[rim.data == 3].mean() < 0.03


@pytest.mark.parametrize("slices", [1, 3])
def test_thin_borders_and_few_slices_change_nothing(slices):
    shell, grid = SHELLS[2], box(np.array([9, 9, slices]), (0.3, 0.3, 1), (0, 0, 25))
    rim = shell.rim(grid)
    thin = rim.like(rim.data * ndimage.binary_dilation(rim.data == 3))
    depth = rim_layers(thin, "equivol").depth
    assert np.array_equal(depth, rim_layers(rim, "equivol").depth, equal_nan=True)
    assert np.abs(depth - shell.depth_image(grid, "equivol"))[rim.data == 3].mean() < 0.03
    assert np.median(cortex_from_rim(thin, 99)["L"].thickness_mm) == pytest.approx(2.4, abs=0.2)


def test_depth_is_not_measured_across_a_sulcus():
    depth = rim_layers(stack(2, *[3] * 10, 1, 3, 3, 2), "equivol").depth
    assert np.allclose(depth[:, :, 1:11], (np.arange(10) + 0.5) / 10, atol=1e-5)
    assert np.allclose(depth[:, :, 12:14], [0.75, 0.25], atol=1e-5)


def test_faults_are_counted():
    found = rim_layers(stack(1, 2, 3, 3, 1, 3, 3, 0), "equivol")
    assert (found.faulty, found.unreached) == (144, 288)
    assert np.array_equal(np.isfinite(found.depth), found.tissues == GREY)
    assert np.isnan(found.depth[:, :, 5:]).all()


def test_depth_stays_in_range_in_a_rim_of_noise():
    codes = np.random.default_rng(0).choice([0, 1, 2, 3, 3, 3], (16, 16, 16))
    found = rim_layers(Volume(codes, np.eye(4)), "equivol")
    depth = found.depth[found.tissues == GREY]
    assert found.faulty > 0 and depth.min() >= 0 and depth.max() <= 1


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        ((2, 3, 1, 42, 2.5, np.nan), r"2\.5, 42, nan"),
        ((0, 3, 1), "value 2"),
        ((2, 3, 0, 3, 1), "both of its borders"),
    ],
)
def test_a_bad_rim_is_refused(codes, cause):
    with pytest.raises(Unworkable, match=cause):
        rim_layers(stack(*codes), "equidist")


def test_another_grid_gets_the_same_depth_up_to_the_edge():
    shell, other = SHELLS[0], box(12, 0.4, (50, 5, -70))
    rim = shell.rim(box(9, 0.3))
    found = rim_layers(rim, "equivol")
    depth, tissues = layers_on_grid(rim.like(found.depth), rim.like(found.tissues), other)
    truth, grey = shell.depth_image(other, "equivol"), tissues == GREY
    assert np.array_equal(np.isfinite(depth), grey)
    assert grey.sum() == pytest.approx(((truth > 0) & (truth < 1)).sum(), rel=0.02)
    assert np.abs(depth - truth)[grey].mean() < 0.03


@pytest.mark.parametrize("shell", [Shell(3, 4, 6.4), Shell(2, 6.4, 4)], ids=str)
def test_meshes_from_a_rim_lie_on_its_borders_and_face_outwards(shell):
    grid = box(14, 0.3)
    ((name, cortex),) = cortex_from_rim(shell.rim(grid), -5).items()
    assert name == "R"
    for points, depth in [(cortex.white_mm, 0), (cortex.pial_mm, 1)]:
        assert np.abs(shell.depth(points, "equidist") - depth).mean() < 0.05
    columns = cortex.pial_mm - cortex.white_mm
    assert ((vertex_normals(cortex.mid_mm, cortex.faces) * columns).sum(axis=1) > 0).all()
    edges = np.diff(cortex.mid_mm[cortex.faces], axis=1)
    assert 0.5 < np.median(np.linalg.norm(edges, axis=2)) < 1
    depth = voxel_layers({name: cortex}, grid, "equivol").depth
    assert np.nanmean(np.abs(depth - shell.depth_image(grid, "equivol"))) < 0.03


def test_a_piece_that_straddles_the_midline_is_divided():
    cortices = cortex_from_rim(stack(2, 3, 3, 3, 3, 3, 1), 2.7)
    assert cortices["L"].mid_mm[:, 0].mean() < 2 < 3.4 < cortices["R"].mid_mm[:, 0].mean()


def test_equidistant_depth_agrees_with_laynii(public_data):
    rim, layers = (read(public_data("laynii-layers") / f"sc_{n}.nii.gz") for n in ("rim", "layers"))
    depth = rim_layers(rim, "equidist").depth
    grey = np.isfinite(depth)
    assert grey.sum() > 0.99 * (rim.data == 3).sum()
    assert np.corrcoef(depth[grey], layers.data[grey])[0, 1] >= 0.98


def test_bold_rises_toward_the_pia(public_data):
    folder = public_data("laynii-layers")
    layers, bold = read(folder / "lo_layers.nii.gz"), read(folder / "lo_BOLD_act.nii.gz").data
    # The layers leave no gap in sulci or in thin white matter, so the outer ones are the borders.
    codes = np.select([layers.data == 10, layers.data > 2, layers.data > 0], [1, 3, 2])
    depth = rim_layers(layers.like(codes), "equidist").depth
    active = (ndimage.gaussian_filter(bold, (3, 3, 0)) > 3) & np.isfinite(depth)
    profile = ndimage.mean(bold[active], (depth[active] * 3).astype(int), range(3))
    assert (np.diff(profile) > 0).all()
    # The published means of layers 3 to 9, in thirds.
    published = np.repeat([3.0, 4.4, 6.4, 7.1, 7.7, 10.1, 9.9], 3).reshape(3, 7).mean(axis=1)
    assert np.allclose(profile, published, atol=1)


def test_layers_of_a_real_rim_have_more_equal_volumes_under_equivolume(public_data):
    rim = read(public_data("laynii-layers") / "sc_rim.nii.gz")
    gyri = rim.like(rim.data[150:320, 100:300])
    spreads = {}
    for model in ("equivol", "equidist"):
        depth = rim_layers(gyri, model).depth
        spreads[model] = np.histogram(depth[np.isfinite(depth)], 4, (0, 1))[0].std()
    assert spreads["equivol"] < spreads["equidist"]


def test_grey_matter_cut_off_from_csf_in_a_real_rim_is_left_out(public_data):
    rim = read(public_data("laynii-layers") / "Ding2016_occip_rim.nii.gz")
    found = rim_layers(rim, "equivol")
    depth = found.depth[found.tissues == GREY]
    assert found.unreached > 0 and len(depth) + found.unreached == (rim.data == 3).sum()
    assert np.allclose(np.histogram(depth, 5, (0, 1))[0] / len(depth), 0.2, atol=0.025)
