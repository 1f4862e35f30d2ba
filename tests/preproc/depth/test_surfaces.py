import igl
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from bids_stereo.core.cortex import CSF, GREY, WHITE, Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Grid, Volume
from bids_stereo.preproc.depth import layer_surfaces, sample_depths, voxel_layers
from bids_stereo.simulate.head import make_head
from tests.preproc.depth.shells import SHELLS, Shell, box, lattice, s1_cortex

DEPTHS = np.linspace(0, 1, 11)


def sheet(white_z_mm, pial_z_mm):
    x, y, faces = lattice(13, 13)
    white, pial = (np.c_[x - 6.0, y - 6.0, 0 * x + z] for z in (white_z_mm, pial_z_mm))
    return Cortex(white, pial, faces if pial_z_mm > white_z_mm else faces[:, ::-1])


@pytest.mark.parametrize("model", ["equivol", "equidist"])
@pytest.mark.parametrize("shell", SHELLS, ids=str)
def test_layers_and_voxels_follow_the_closed_form(shell, model):
    cortex, grid = shell.cortex(), box(9, 0.3)
    layers = layer_surfaces(cortex, DEPTHS, model)
    assert np.abs(shell.depth(layers, model) - DEPTHS[:, None]).mean() < 0.03
    assert np.allclose(layers[[0, -1]], [cortex.white_mm, cortex.pial_mm])
    found, truth = voxel_layers({"R": cortex}, grid, model), shell.depth_image(grid, model)
    grey = found.tissues == GREY
    assert np.abs(found.depth - truth)[grey].mean() < 0.03
    assert grey[(truth > 0.02) & (truth < 0.98)].all()
    assert not grey[(truth < -0.02) | (truth > 1.02)].any()
    for marked in (np.isfinite(found.depth), found.vertices >= 0, found.hemispheres == 2):
        assert np.array_equal(marked, grey)


@pytest.mark.parametrize("shell", SHELLS, ids=str)
def test_the_shells_are_curved_enough_to_tell_the_models_apart(shell):
    volume, distance = (shell.depth_image(box(9, 0.3), model) for model in ("equivol", "equidist"))
    assert np.abs(volume - distance)[(volume > 0) & (volume < 1)].mean() > 0.06


def test_a_slab_through_a_closed_cortex_has_all_three_tissues():
    grid = box(np.array([28, 28, 3]), 0.5)
    tissues = voxel_layers({"L": Shell(3, 7, 10).cortex()}, grid, "equivol").tissues.ravel()
    radii = np.linalg.norm(grid.points(), axis=1)
    for low, high, tissue in [(0, 7, WHITE), (7, 10, GREY), (10, 12, CSF), (12, 99, 0)]:
        assert set(tissues[(radii > low + 0.1) & (radii < high - 0.1)]) == {tissue}


def test_voxel_centres_on_the_edges_of_a_mesh_leave_no_holes():
    grid = Grid((7, 7, 7), np.diag([0.5, 0.5, 0.5, 1]))
    depth = voxel_layers({"L": sheet(0, 3)}, grid, "equivol").depth
    assert np.allclose(depth, np.arange(7) / 6, atol=1e-6)


def test_a_thin_bank_does_not_claim_the_thick_bank_that_it_touches():
    thick, thin, grid = sheet(-4, 0), sheet(1, 0), box(np.array([6, 6, 14]), 0.4, (5, 5, 30))
    count = len(thick.white_mm)
    both = Cortex(
        np.vstack([thick.white_mm, thin.white_mm]),
        np.vstack([thick.pial_mm, thin.pial_mm]),
        np.vstack([thick.faces, thin.faces + count]),
    )
    found, points = voxel_layers({"L": both}, grid, "equivol"), grid.points()
    z, vertices = points[:, 2], found.vertices.ravel()
    expected = np.select([(z > -4) & (z < 1), (z > -6) & (z < 3)], [GREY, WHITE])
    assert np.array_equal(found.tissues.ravel(), expected)
    grey = expected == GREY
    assert np.array_equal(vertices[grey] >= count, z[grey] > 0)
    assert np.abs(both.white_mm[vertices[grey], :2] - points[grey, :2]).max() <= 0.5


def test_voxel_depth_recovers_the_simulated_truth():
    head, grid = make_head(30, np.random.default_rng(1)), box(np.array([60, 60, 16]), 0.8)
    cortices = {k: Cortex(h.white_mm, h.pial_mm, h.faces) for k, h in head.hemispheres.items()}
    found = voxel_layers(cortices, grid, "equivol")
    grey = found.tissues == GREY
    points = grid.points(grey)
    assert np.abs(found.depth[grey] - head.locate(points).depth).mean() < 0.03
    assert np.array_equal(found.hemispheres[grey], 1 + (points[:, 0] > 0))


def test_real_cortex_agrees_with_winding_numbers_and_has_layers_of_equal_volume(public_data):
    cortex = s1_cortex(public_data("pycortex-s1"), "lh")
    shift = np.eye(4)
    shift[:3, 3] = cortex.mid_mm[cortex.mid_mm[:, 1].argmin()] + [0, 20, 0]
    grid = box(40, 1.0).moved(shift)
    found = voxel_layers({"L": cortex}, grid, "equivol")
    in_white, in_pia = (
        igl.fast_winding_number(points, cortex.faces, grid.points()).reshape(grid.shape) > 0.5
        for points in (cortex.white_mm, cortex.pial_mm)
    )
    grey = found.tissues == GREY
    assert ((found.tissues == WHITE) != in_white).sum() < 0.001 * in_white.sum()
    assert (grey != (in_pia & ~in_white)).sum() < 0.005 * grey.sum()
    assert grey[ndimage.binary_erosion(in_pia & ~in_white)].all()
    assert np.allclose(np.histogram(found.depth[grey], 5)[0] / grey.sum(), 0.2, atol=0.015)
    own = np.linalg.norm(cortex.mid_mm[found.vertices[grey]] - grid.points(grey), axis=1)
    assert np.median(own - KDTree(cortex.mid_mm).query(grid.points(grey))[0]) < 0.1


def test_samples_follow_depth_and_are_nan_on_the_wall_and_outside():
    cortex, grid = sheet(-1, 1), box(9, 0.5, (0, 0, 0))
    wall = len(cortex.white_mm) // 2
    cortex.pial_mm[wall] = cortex.white_mm[wall]
    z = grid.points()[:, 2].reshape(grid.shape)
    series = Volume(np.stack([z, 2 * z], axis=-1), grid.affine)
    values = sample_depths(series, cortex, [0, 0.75], "equidist")
    assert np.allclose(values[:, wall + 1], [[-1, -2], [0.5, 1]], atol=1e-5)
    assert np.isnan(values[:, [0, wall]]).all()
    assert sample_depths(series.like(z), cortex, [0.5], "equivol").shape == (1, 169)


def test_bad_depths_and_unmatched_surfaces_are_refused():
    cortex = sheet(0, 2)
    with pytest.raises(Unworkable, match="between 0 and 1"):
        layer_surfaces(cortex, [0.5, 50], "equivol")
    unmatched = Cortex(cortex.white_mm, cortex.pial_mm[1:], cortex.faces)
    with pytest.raises(Unworkable, match="hemisphere L"):
        voxel_layers({"L": unmatched}, box(4, 1), "equivol")
