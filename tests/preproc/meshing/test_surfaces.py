from dataclasses import replace
from functools import cache

import igl
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_stereo.core.cortex import CSF, GREY, WHITE, Segmentation
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Grid, Volume
from bids_stereo.preproc.mesh import area_vectors
from bids_stereo.preproc.meshing import euler_number, make_surfaces

CENTRE = np.array([-20.3, 31.1, 7.2])
RADIUS_MM, THICKNESS_MM, HALF_GAP_MM = 15.0, 2.6, 2.0
OBLIQUE = Rotation.from_euler("xyz", [20, -12, 31], degrees=True).as_matrix()
MIRRORED = np.array([[0, 0, 1.0], [0, 1, 0], [1, 0, 0]])


def outside_white_mm(points):
    """A ball with a sulcus at the top, around x = 0, too narrow for the cortex of its banks."""
    x, y, z = (points - CENTRE).T
    sulcus = np.hypot(x, np.minimum(z - 2, 0)) - HALF_GAP_MM
    return np.maximum(np.sqrt(x**2 + y**2 + z**2) - RADIUS_MM, -sulcus)


def places(segmentation):
    grid = segmentation.t1w.grid
    return (grid.points() - CENTRE).T.reshape(3, *grid.shape)


def phantom(voxel_mm=(1, 1, 1), axes=None):
    shape = tuple(round(46 / size) for size in voxel_mm)
    affine = np.eye(4)
    affine[:3, :3] = (np.eye(3) if axes is None else axes) * voxel_mm
    affine[:3, 3] = CENTRE + 0.2 - affine[:3, :3] @ (np.array(shape) - 1) / 2
    points = Grid(shape, affine).points()
    height = outside_white_mm(points).reshape(shape)
    corners = (np.argwhere(np.ones((2, 2, 2))) - 0.5) / 2 @ affine[:3, :3].T
    t1w = (
        sum(
            np.interp(
                outside_white_mm(points + corner),
                np.add.outer([0, THICKNESS_MM], [-0.2, 0.2]).ravel(),
                [110, 70, 70, 25],
            )
            for corner in corners
        ).reshape(shape)
        / 8
    )
    t1w *= 1 + 0.003 * (points[:, 1] - CENTRE[1]).reshape(shape)
    t1w += np.random.default_rng(0).normal(0, 3, shape)
    # The labels are 0.4 mm off, so that only the intensities can give the right answer.
    tissue = 2 - np.digitize(height + 0.4, [0, THICKNESS_MM])
    brain = height < THICKNESS_MM + 3
    nothing = np.zeros(shape, np.uint8)
    shares = np.eye(3)[tissue] * brain[..., None]
    return Segmentation(Volume(t1w, affine), shares, brain.astype(np.uint8), nothing > 0, nothing)


@cache
def plain():
    return make_surfaces(phantom())["L"]


def assert_closed_and_outward(cortex):
    edges = cortex.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert len(np.unique(edges, axis=0)) == len(edges)
    assert np.array_equal(np.unique(edges, axis=0), np.unique(edges[:, ::-1], axis=0))
    assert igl.is_vertex_manifold(cortex.faces).all()
    for points in (cortex.white_mm, cortex.pial_mm):
        assert np.sum(area_vectors(points, cortex.faces) * points[cortex.faces[:, 0]]) > 0


@pytest.mark.parametrize(
    ("voxel_mm", "axes"),
    [((1, 1, 1), None), ((0.6, 0.6, 0.6), MIRRORED), ((2, 2, 2), -OBLIQUE), ((1, 1, 1.5), OBLIQUE)],
)
def test_both_surfaces_are_found_to_a_fraction_of_a_voxel(voxel_mm, axes):
    cortex = make_surfaces(phantom(voxel_mm, axes))["L"]
    assert_closed_and_outward(cortex)
    assert euler_number(cortex.faces) == 2
    assert cortex.has_grey.all()
    edge_mm = igl.avg_edge_length(cortex.white_mm, cortex.faces)
    assert edge_mm == pytest.approx(min(1, *voxel_mm), rel=0.2)
    assert np.abs(outside_white_mm(cortex.white_mm)).mean() < 0.12 * max(voxel_mm)
    open_cortex = cortex.white_mm[:, 2] < CENTRE[2] - 2
    errors_mm = outside_white_mm(cortex.pial_mm[open_cortex]) - THICKNESS_MM
    assert np.abs(errors_mm).mean() < 0.12 * max(voxel_mm)


def test_banks_that_touch_meet_midway():
    cortex = plain()
    x, y, z = (cortex.white_mm - CENTRE).T
    bank = (np.abs(x) < 3) & (np.abs(y) < 7) & (z > 4) & (z < 10)
    from_midline_mm = (cortex.pial_mm[bank, 0] - CENTRE[0]) * np.sign(x[bank])
    assert bank.sum() > 100
    assert from_midline_mm.min() > -0.15
    assert from_midline_mm.mean() < 0.25
    white, pial = (area_vectors(p, cortex.faces) for p in (cortex.white_mm, cortex.pial_mm))
    assert np.mean(np.sum(white * pial, axis=1) < 0) < 0.005


def test_the_order_of_storage_does_not_matter():
    stored = phantom()
    flip = np.array([[0, 1, 0, 0], [-1, 0, 0, 45], [0, 0, -1, 45], [0, 0, 0, 1]])
    images = (stored.t1w.data, stored.probabilities, stored.hemispheres)
    t1w, shares, hemispheres = (image.swapaxes(0, 1)[::-1, :, ::-1] for image in images)
    turned = Volume(t1w, stored.t1w.affine @ flip)
    other = replace(stored, t1w=turned, probabilities=shares, hemispheres=hemispheres)
    assert np.allclose(make_surfaces(other)["L"].pial_mm, plain().pial_mm, atol=1e-3)


def test_dura_that_looks_like_grey_matter_stays_outside_only_if_fixed():
    found = phantom()
    x, y, z = places(found)
    dura = (z < -10) & (np.abs(np.sqrt(x**2 + y**2 + z**2) - RADIUS_MM - THICKNESS_MM - 1) < 1)
    found.t1w.data[dura], found.probabilities[dura] = 70, (0, 1, 0)

    def thickness_mm(fixed):
        cortex = make_surfaces(replace(found, fixed=fixed))["L"]
        return cortex.thickness_mm[cortex.white_mm[:, 2] < CENTRE[2] - 13].mean()

    assert thickness_mm(found.fixed) > THICKNESS_MM + 1
    assert thickness_mm(CSF * dura) == pytest.approx(THICKNESS_MM, abs=0.25)


def test_corrections_outweigh_the_image_and_survive_the_removal_of_handles():
    found = phantom()
    x, y, z = places(found)
    radius = np.sqrt(x**2 + y**2 + z**2)
    found.fixed[(radius < 18) & (z < -16 + 2 * (radius < 16)) & (np.hypot(x, y) < 3)] = WHITE
    found.fixed[(np.abs(radius - 16) < 3) & (y > 0) & (np.hypot(x, z + 4) < 3)] = GREY
    bridge = (np.abs(x) < 4) & (np.hypot(y, z - 9) < 2)
    found.fixed[bridge] = WHITE

    def inside(points, label):
        centres = found.t1w.grid.points(found.fixed == label)
        return np.mean(igl.winding_number(points, cortex.faces, centres) > 0.5)

    cortex = make_surfaces(found)["L"]
    assert inside(cortex.white_mm, WHITE) == inside(cortex.pial_mm, GREY) == 1
    assert inside(cortex.white_mm, GREY) == 0
    assert euler_number(cortex.faces) == 2
    found.fixed[(np.abs(x) < 2) & (z > 1) & (radius < 16)] = GREY
    found.fixed[bridge] = WHITE
    cortex = make_surfaces(found)["L"]
    assert inside(cortex.white_mm, WHITE) == 1
    assert inside(cortex.white_mm, GREY) == 0
    assert euler_number(cortex.faces) == 2


def test_the_meshes_coincide_where_the_hemispheres_are_cut_apart():
    found = phantom()
    x, y, z = places(found)
    ventricle = np.sqrt(x**2 + y**2 + (z + 7) ** 2) < 5
    found.t1w.data[ventricle], found.probabilities[ventricle] = 25, (1, 0, 0)
    sides = found.hemispheres * np.where(y < 0, 1, 2)
    cortices = make_surfaces(replace(found, hemispheres=sides, interior=ventricle))
    for name, sign in (("L", -1), ("R", 1)):
        cortex = cortices[name]
        assert_closed_and_outward(cortex)
        assert euler_number(cortex.faces) == 2
        height = outside_white_mm(cortex.white_mm)
        from_cut_mm = sign * (cortex.white_mm[:, 1] - CENTRE[1])
        assert (height < -2).sum() > 200
        assert np.abs(from_cut_mm[height < -2]).max() < 1
        assert not cortex.thickness_mm[height < -2].any()
        assert cortex.has_grey[from_cut_mm > 4].all()


def test_a_ventricle_under_the_cortex_leaves_no_gap_in_it():
    found = phantom()
    x, y, z = places(found)
    ventricle = (np.sqrt(x**2 + y**2 + z**2) < RADIUS_MM) & (z < -12)
    found.t1w.data[ventricle], found.probabilities[ventricle] = 25, (1, 0, 0)
    assert make_surfaces(replace(found, interior=ventricle))["L"].thickness_mm.min() > 1


def test_noise_still_gives_a_manifold_without_handles():
    found = phantom()
    found.t1w.data[...] += np.random.default_rng(1).normal(0, 20, found.fixed.shape)
    cortex = make_surfaces(found)["L"]
    assert_closed_and_outward(cortex)
    assert euler_number(cortex.faces) == 2
    assert cortex.thickness_mm.max() <= 5 + 1e-6


def test_a_hemisphere_without_cortex_is_left_out():
    found = phantom()
    found.hemispheres[:3, :3, :3] = 2
    assert list(make_surfaces(found)) == ["L"]


def test_nothing_to_mesh_is_named():
    found = phantom((2, 2, 2))
    for change, cause in (
        ({"hemispheres": 0 * found.hemispheres}, "no cerebral hemisphere"),
        ({"probabilities": found.probabilities * [1, 0, 1]}, "no grey matter"),
        ({"t1w": found.t1w.like(150 - found.t1w.data)}, "does not get brighter"),
    ):
        with pytest.raises(Unworkable, match=cause):
            make_surfaces(replace(found, **change))
