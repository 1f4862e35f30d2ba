import numpy as np
import pytest

from bids_stereo.core.cortex import Cortex, Patch
from bids_stereo.core.errors import Unworkable
from bids_stereo.preproc.depth import cortex_from_rim
from bids_stereo.preproc.flatten import distortion, flatten
from tests.preproc.depth.shells import Shell, box, lattice, read, s1_cortex

X, Y, FACES = lattice(40, 24)


def thin(points, faces):
    return Cortex(points, points, faces)


def rolled():
    """A sheet of 39 by 23 mm on a cylinder, which unrolls without distortion."""
    return thin(np.c_[15 * np.sin(X / 15 - 1.3), Y, 15 * np.cos(X / 15 - 1.3)], FACES)


def torus():
    x, y, faces = lattice(48, 20, True, True)
    around, tube = x * np.pi / 24, y * np.pi / 10
    radii = 10 + 3 * np.cos(tube)
    return thin(np.c_[radii * np.cos(around), radii * np.sin(around), 3 * np.sin(tube)], faces)


def checked(cortex, members=None, least=0.9):
    patch = flatten(cortex, np.ones(len(cortex.white_mm), bool) if members is None else members)
    found = distortion(cortex, patch)
    assert found.flipped == 0
    assert found.edges_within_20_percent >= least
    assert set(map(tuple, patch.vertices[patch.faces])) <= set(map(tuple, cortex.faces))
    return patch


def test_a_rolled_sheet_unrolls_in_true_mm_unmirrored_and_upright():
    patch = checked(rolled())
    truth = np.c_[X - X.mean(), Y - Y.mean()][patch.vertices]
    # The mesh is symmetric about its centre, so its long axis is exactly x.
    assert np.allclose(patch.xy_mm - patch.xy_mm.mean(axis=0), truth, atol=0.05)


def test_distortion_sees_a_stretch_and_a_mirror():
    cortex, xy = rolled(), np.c_[X, Y].astype(float)
    stretched, mirrored = (
        distortion(cortex, Patch(np.arange(len(X)), FACES, xy * scale)) for scale in (1.25, [1, -1])
    )
    assert (stretched.edges_within_20_percent, stretched.flipped) == (0, 0)
    assert (mirrored.edges_within_20_percent, mirrored.flipped) == (1, len(FACES))


def test_a_hole_is_kept_without_a_cut():
    members = np.hypot(X - 20, Y - 12) > 5
    assert len(checked(rolled(), members, least=1).vertices) == members.sum()


@pytest.mark.parametrize("share", [0.7, 0.8, 0.95])
def test_ragged_regions_with_holes_and_pinches(share):
    checked(rolled(), np.random.default_rng(0).random(len(X)) < share)


def test_pieces_lie_side_by_side_and_specks_are_dropped():
    speck = (X > 36) & (Y < 3)
    patch = checked(rolled(), (X < 10) | ((X > 12) & (X < 34)) | speck)
    small = X[patch.vertices] < 10
    assert not speck[patch.vertices].any()
    assert patch.xy_mm[small, 0].min() > patch.xy_mm[~small, 0].max() + 1


@pytest.mark.parametrize(
    ("cortex", "least"),
    [(Shell(2, 4, 6).cortex(), 1), (Shell(3, 9, 11).cortex(), 0.8), (torus(), 0.8)],
    ids=["ring", "sphere", "torus"],
)
def test_rings_closed_surfaces_and_handles_are_cut(cortex, least):
    patch = checked(cortex, least=least)
    assert len(patch.faces) == len(cortex.faces)
    assert len(patch.vertices) > len(cortex.white_mm)


def test_a_bag_with_a_small_mouth_is_cut():
    cortex = Shell(3, 9, 11).cortex()
    checked(cortex, cortex.mid_mm[:, 2] < 9.5, least=0.8)


def test_a_fin_and_triangles_without_area():
    points = np.vstack([rolled().mid_mm, [0, 12, 18]])
    points[301] = points[300]
    checked(thin(points, np.vstack([FACES, [492, 493, len(X)], [7, 7, 8]])))


def test_meshes_from_rims(public_data):
    checked(cortex_from_rim(Shell(2, 4, 6.4).rim(box(14, 0.4)), 99)["L"])
    rim = read(public_data("laynii-layers") / "sc_rim.nii.gz")
    checked(cortex_from_rim(rim.like(rim.data[150:320, 100:300]), 999)["L"], least=0.8)


@pytest.mark.parametrize("members", [X < 0, (X < 3) & (Y < 3), X == 5])
def test_too_few_vertices_are_refused(members):
    with pytest.raises(Unworkable, match="20 vertices"):
        flatten(rolled(), members)


@pytest.mark.parametrize("side", ["lh", "rh"])
def test_real_visual_areas_keep_their_lengths(public_data, side):
    folder = public_data("pycortex-s1")
    cortex, regions = s1_cortex(folder, side), np.load(folder / "rois_v123.npz")
    for name in ("V1", "V2", "V3"):
        members = np.isin(np.arange(len(cortex.white_mm)), regions[f"{name}_{side}"])
        assert 0.99 < len(checked(cortex, members).vertices) / members.sum() < 1.01
