from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.preproc import boundary_contrast
from bids_stereo.preproc.boundary import fit_boundaries
from bids_stereo.preproc.boundary_contrast import Boundary, Contrast, Sampler
from bids_stereo.preproc.rigid import displacement_mm
from tests.preproc.simulated_epi import pose, simulated

NEAR = pose(0.6, -0.5, 0.7, 1, -1, 1)


@pytest.fixture(scope="module")
def head():
    return simulated()


@pytest.mark.parametrize("sign", [1, -1])
def test_either_contrast_leads_to_the_truth(head, sign):
    epi = head.epi if sign > 0 else head.epi.like(1e6 / np.maximum(head.epi.data, 1))
    fit = fit_boundaries(epi, head.cortices, [NEAR @ head.truth])
    assert head.off_mm(fit.epi_to_t1w) < 0.1
    assert sign * fit.contrast_percent > 10
    assert fit.distinct


def test_a_poor_start_is_searched_from_and_a_better_start_is_preferred(head):
    searched = fit_boundaries(head.epi, head.cortices, [pose(5, -4, 3, 3, 0, -3) @ head.truth])
    assert head.off_mm(searched.epi_to_t1w) < 0.1
    starts = [pose(0, 0, 200, 0, 0, 0), pose(0, 12, 0, 0, 0, 25) @ head.truth, head.truth]
    assert head.off_mm(fit_boundaries(head.epi, head.cortices, starts).epi_to_t1w) < 0.1


def test_scales_are_found_along_the_voxel_axes_without_shear(head):
    stretch = np.diag([1.03, 0.97, 1.02, 1])
    stretch[:3, 3] = (1 - stretch.diagonal()[:3]) * np.array(head.epi.grid.shape) / 2
    wrong = head.moved(head.epi.affine @ stretch @ np.linalg.inv(head.epi.affine))
    fit = fit_boundaries(wrong.epi, head.cortices, [head.truth], dof=9)
    axes = (fit.epi_to_t1w @ wrong.epi.affine)[:3, :3]
    assert np.allclose(np.linalg.norm(axes, axis=0), head.epi.grid.voxel_mm, atol=0.007)
    assert np.allclose(np.triu(axes.T @ axes, 1), 0, atol=1e-5)
    assert wrong.off_mm(fit.epi_to_t1w) < 0.15 < 0.5 < wrong.off_mm(fit.rigid)


def test_a_thin_slab_with_holes_and_an_open_mesh_wound_backwards(head):
    data = head.epi.data.copy()
    data[:, :, :6] = data[:, :, 15:] = data[20:26, 30:40] = np.nan
    data[np.random.default_rng(0).random(data.shape) < 0.01] = np.nan
    left, right = head.cortices
    faces = left.faces[left.white_mm[left.faces, 1].max(axis=1) < 10, ::-1]
    cortices = [replace(left, faces=faces), right]
    fit = fit_boundaries(head.epi.like(data), cortices, [NEAR @ head.truth])
    assert head.off_mm(fit.epi_to_t1w) < 0.15
    assert fit.distinct


def test_the_medial_wall_is_left_out(head):
    left = head.cortices[0]
    wall = left.white_mm[:, 0] > -10
    walled = replace(left, pial_mm=np.where(wall[:, None], left.white_mm, left.pial_mm))
    points = Boundary.of([walled]).points_mm
    assert len(points) == (~wall).sum() < len(wall)
    assert points[:, 0].max() <= -10


def test_leaving_the_slab_gains_nothing(head):
    sampler, boundary = Sampler.of(head.epi), Boundary.of(head.cortices)
    covered = boundary.part(sampler.covers(boundary.samples_mm, head.truth))
    contrast = Contrast(sampler, covered, head.truth, 6)
    scores = [contrast.score(pose(0, 0, mm, 0, 0, 0) @ head.truth) for mm in range(0, 60, 3)]
    assert np.argmax(np.abs(scores)) == 0
    assert abs(scores[-1]) < 0.05


def test_balance_lessens_the_drag_of_a_boundary_that_lies_too_deep(head, monkeypatch):
    def deeper(cortex):
        step = 0.15 * (cortex.white_mm - cortex.pial_mm)
        return replace(cortex, white_mm=cortex.white_mm + step, pial_mm=cortex.pial_mm + step)

    def drag_mm():
        fit = fit_boundaries(head.epi.like(data), map(deeper, head.cortices), [head.truth])
        return displacement_mm(fit.epi_to_t1w, head.truth, fit.covered_mm)

    data = head.epi.data.copy()
    data[:, :32] = np.nan
    balanced_mm = drag_mm()
    monkeypatch.setattr(boundary_contrast, "_balanced", lambda areas, _: areas / areas.sum())
    assert balanced_mm < 0.5 * drag_mm()


def test_too_little_boundary_is_refused(head):
    one_slice = head.epi.like(head.epi.data[:, :, :1])
    no_grey = [replace(cortex, pial_mm=cortex.white_mm) for cortex in head.cortices]
    for epi, cortices in ((one_slice, head.cortices), (head.epi, no_grey)):
        with pytest.raises(Unworkable, match="too little of the white surface"):
            fit_boundaries(epi, cortices, [head.truth])
