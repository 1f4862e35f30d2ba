import json
from dataclasses import replace

import nibabel as nb
import numpy as np
import pytest

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import apply_affine
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.coregister import coregister
from bids_stereo.preproc.resample import sample
from bids_stereo.preproc.rigid import displacement_mm
from tests.preproc.simulated_epi import pose, simulated


@pytest.fixture(scope="module")
def head():
    return simulated()


def moved(cortices, matrix):
    return [
        replace(
            c, white_mm=apply_affine(matrix, c.white_mm), pial_mm=apply_affine(matrix, c.pial_mm)
        )
        for c in cortices
    ]


def test_the_estimated_error_follows_the_true_one_and_good_fits_are_not_doubted():
    rng, ratios = np.random.default_rng(0), []
    for index, share in enumerate([0, 0.04, 0.08, 0.12]):
        head = simulated(index % 2)
        epi = head.epi.like(head.epi.data * rng.normal(1, share, head.epi.data.shape))
        placed = coregister(epi, head.t1w, head.cortices)
        assert placed.boundary
        assert not placed.doubts
        assert placed.distance_mm(head.truth) < 0.2
        ratios.append(placed.distance_mm(head.truth) / placed.error_mm)
    print(f"\ntrue over estimated error: {np.sort(ratios).round(2)}")
    assert 0.4 < np.median(ratios) < 1.5
    assert max(ratios) < 2


def test_another_brains_surfaces_are_named_and_not_used(head):
    placed = coregister(head.epi, head.t1w, simulated(1).cortices)
    assert "another brain" in placed.doubts[0]
    assert np.array_equal(placed.epi_to_t1w, placed.intensity.fixed_to_moving)


def test_surfaces_beside_the_t1w_are_named_and_count_as_error(head):
    placed = coregister(head.epi, head.t1w, moved(head.cortices, pose(0, 2, 0, 0, 0, 0)))
    assert "surfaces lie on this T1w" in placed.doubts[0]
    assert placed.error_mm > 1


def test_surfaces_that_miss_the_slab_leave_the_fit_by_intensity(head):
    placed = coregister(head.epi, head.t1w, moved(head.cortices, pose(0, 0, 90, 0, 0, 0)))
    assert "too little of the white surface" in placed.doubts[0]
    assert head.off_mm(placed.epi_to_t1w) < 0.2


def test_another_heads_t1w_is_doubted_though_the_surfaces_fit(head):
    placed = coregister(head.epi, simulated(1).t1w, head.cortices, start=head.truth)
    assert "does not confirm" in placed.doubts[0]


def test_noise_is_doubted_and_leaves_a_given_start_alone(head):
    noise = head.epi.like(np.random.default_rng(0).rayleigh(100, head.epi.data.shape))
    placed = coregister(noise, head.t1w, head.cortices, start=head.truth)
    assert placed.boundary is None
    assert "no distinct optimum" in " ".join(placed.doubts)
    assert np.allclose(placed.epi_to_t1w, head.truth, atol=1e-5)


@pytest.fixture(scope="module")
def pycortex(public_data):
    folder = public_data("pycortex-s1")

    def mesh(name):
        return nb.load(folder / f"surfaces/{name}.gii").agg_data(("pointset", "triangle"))

    cortices = [Cortex(mesh(f"wm_{side}")[0], *mesh(f"pia_{side}")) for side in ("lh", "rh")]
    return folder, read_volume(folder / "anatomicals/raw.nii.gz"), cortices


def grey_white_percent(epi, cortex):
    outward = (cortex.pial_mm - cortex.white_mm) / np.maximum(cortex.thickness_mm, 1e-6)[:, None]
    outer, inner = (sample(epi, cortex.white_mm + mm * outward) for mm in (1.3, -2.0))
    return np.nanmedian(200 * (outer - inner) / (outer + inner))


# The slab's published matrix is itself good to only about 2 mm.
@pytest.mark.parametrize(
    ("name", "limit_mm", "intensity_limit_mm"), [("fullhead", 1.0, 1.0), ("retinotopy", 2.5, 3.0)]
)
def test_pycortex_epis_land_near_the_published_matrices(
    pycortex, name, limit_mm, intensity_limit_mm
):
    folder, t1w, cortices = pycortex
    epi = read_volume(folder / "transforms" / name / "reference.nii.gz")
    matrices = json.loads((folder / "transforms" / name / "matrices.xfm").read_text())
    published = np.linalg.inv(matrices["magnet"])
    placed = coregister(epi, t1w, cortices)
    gaps = apply_affine(placed.epi_to_t1w - published, placed.points_mm)
    assert np.linalg.norm(gaps, axis=1).mean() < limit_mm
    assert placed.boundary
    assert not placed.doubts + placed.intensity.doubts
    by_intensity = placed.intensity.fixed_to_moving
    assert displacement_mm(by_intensity, published, placed.points_mm) < intensity_limit_mm
    # That fit never saw the surfaces, so contrast across them is an independent judge.
    for cortex in cortices:
        theirs, ours = (grey_white_percent(epi.moved(m), cortex) for m in (published, by_intensity))
        assert ours > 0.95 * theirs
