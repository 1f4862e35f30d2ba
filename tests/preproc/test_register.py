"""With ``pytest -s`` these tests print the figures of docs/registration.md."""

import nibabel as nb
import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume, apply_affine
from bids_stereo.preproc.local_correlation import shrink
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.register import register
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth
from tests.preproc.folded_slab import T1W, box, scan
from tests.preproc.simulated_epi import pose

VOXEL_MM = 0.8
SLAB = box((90, 90, 24), VOXEL_MM)
ANATOMY = box((84, 84, 84), 1.0, turn=(0, 0, 0))


def load(path):
    image = nb.load(path)
    data = image.get_fdata(dtype=np.float32)
    return Volume(data.mean(axis=3) if data.ndim == 4 else data, image.affine)


def mirrored(image):
    return image.like(image.data[::-1])


def true_error_mm(name, fit, truth, points):
    error_mm = displacement_mm(fit.fixed_to_moving, truth, points)
    print(f"\n{name}: {error_mm:.3f} mm off, estimated {fit.error_mm:.3f}, {fit.distinctness=:.2f}")
    return error_mm


def tissue(image):
    return image.grid.points(head_mask(image))


@pytest.fixture(scope="module")
def slab():
    return scan(SLAB)


@pytest.fixture(scope="module")
def siemens(public_data):
    folder = public_data("siemens-session")
    return {name: load(folder / f"{name}.nii.gz") for name in ("bold", "T1w", "magnitude1")}


@pytest.mark.parametrize(
    ("slices", "truth"),
    [
        (24, pose(1.3, -2.1, 2.4, 1.5, -1, 2)),
        (24, pose(0.05, -0.1, 0.15, 0, 0.1, 0)),
        (5, pose(1.0, -0.6, 0.1, 0.3, -0.2, 0.5)),
    ],
    ids=["far", "slight", "five slices"],
)
def test_runs_align_within_a_tenth_of_a_voxel_under_a_fixed_coil(slices, truth):
    grid = box((90, 90, slices), VOXEL_MM)
    fixed = scan(grid, noise=0.03)
    fit = register(fixed, scan(grid, truth, noise=0.03, seed=1), same_contrast=True)
    points = tissue(fixed)
    assert true_error_mm(f"{slices} slices", fit, truth, points) < 0.1 * VOXEL_MM
    assert fit.moved_mm == pytest.approx(displacement_mm(np.eye(4), truth, points), abs=0.1)
    assert fit.similarity > fit.similarity_start
    assert not fit.doubts


def test_a_single_oblique_slice_moves_only_within_its_plane():
    grid = box((90, 90, 1), VOXEL_MM)
    tilt = rigid_matrix([0, 0, 0, 0.5, 0.1, -0.2], np.zeros(3))
    truth = tilt @ pose(2, -1, 0, 0, 0, 3) @ np.linalg.inv(tilt)
    fixed = scan(grid)
    fit = register(fixed, scan(grid, truth, seed=1), same_contrast=True)
    assert true_error_mm("1 slice", fit, truth, tissue(fixed)) < 0.1 * VOXEL_MM
    assert (
        np.abs(grid.to_voxels(apply_affine(fit.fixed_to_moving, grid.points()))[:, 2]).max() < 1e-6
    )
    assert not fit.doubts


def test_unmeasured_voxels_and_units_do_not_matter(slab):
    truth = pose(1, 1, -1, 1, 0, -1)
    holed, moving = slab.data * 1e-6, scan(SLAB, truth, seed=1)
    holed[:, :, :3] = holed[40:46, 30:40] = moving.data[:, :, -2:] = np.nan
    holed[np.random.default_rng(0).random(SLAB.shape) < 0.01] = np.nan
    fit = register(slab.like(holed), moving, same_contrast=True)
    assert true_error_mm("holes", fit, truth, tissue(slab)) < 0.1 * VOXEL_MM
    assert not fit.doubts


@pytest.mark.parametrize(
    "header",
    [pose(2, -1, 2, 2, 1, -2), pose(-15, 20, 18, 8, -6, 5), pose(70, -90, 40, 3, 0, -3)],
    ids=["near", "30 mm", "another origin"],
)
def test_a_slab_finds_its_place_in_an_opposite_contrast(slab, header):
    t1w = scan(ANATOMY, contrast=T1W, seed=1).moved(header)
    fit = register(slab, t1w, same_contrast=False)
    assert true_error_mm("slab to T1w", fit, header, tissue(slab)) < 0.2
    assert not fit.doubts


def test_without_a_search_a_far_start_is_doubted_and_a_given_one_is_used(slab):
    header = pose(-15, 20, 18, 8, -6, 5)
    t1w = scan(ANATOMY, contrast=T1W, seed=1).moved(header)
    lost = register(slab, t1w, same_contrast=False, search=False)
    assert lost.doubts
    assert lost.similarity >= lost.similarity_start
    found = register(slab, t1w, same_contrast=False, search=False, start=header)
    assert found.moved_mm < 0.2
    assert not found.doubts


def test_the_estimated_error_follows_the_true_one():
    grid, rng, ratios = box((70, 70, 16), VOXEL_MM), np.random.default_rng(0), []
    for seed, noise in enumerate([0.03, 0.06, 0.1, 0.15] * 2):
        truth = pose(*rng.uniform(-1, 1, 6))
        same = seed < 4
        fixed = scan(grid, noise=noise, seed=seed, brain=seed)
        other = {} if same else {"contrast": T1W}
        moving = scan(grid, truth, noise=noise, seed=seed + 50, brain=seed, **other)
        fit = register(fixed, moving, same_contrast=same, search=False)
        ratios.append(displacement_mm(fit.fixed_to_moving, truth, tissue(fixed)) / fit.error_mm)
    print(f"\ntrue over estimated error: {np.sort(ratios).round(2)}")
    assert 0.5 < np.median(ratios) < 2
    assert max(ratios) < 3


@pytest.mark.parametrize("same_contrast", [True, False])
@pytest.mark.parametrize("kind", ["noise", "unrelated", "mirrored"])
def test_a_false_match_is_doubted(slab, kind, same_contrast):
    moving = slab if same_contrast else scan(ANATOMY, contrast=T1W, seed=1)
    fixed = {
        "noise": slab.like(np.random.default_rng(0).rayleigh(100, SLAB.shape)),
        "unrelated": scan(SLAB, brain=1, seed=2),
        "mirrored": mirrored(scan(SLAB, seed=2)),
    }[kind]
    fit = register(fixed, moving, same_contrast=same_contrast, search=False)
    assert fit.doubts
    assert fit.similarity >= fit.similarity_start


def test_little_or_no_overlap_is_named(slab):
    sliver = slab.like(scan(SLAB, seed=1).data[:, :, :8])
    fit = register(slab, sliver, same_contrast=True, search=False)
    assert fit.overlap < 0.4
    assert fit.moved_mm < 0.3
    assert "inside the other image" in fit.doubts[0]
    apart = register(slab, slab.moved(pose(0, 0, 300, 0, 0, 0)), same_contrast=True, search=False)
    assert (apart.overlap, apart.moved_mm) == (0, 0)
    assert apart.doubts


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_constant_image_is_refused(slab, value):
    flat = slab.like(np.full(SLAB.shape, value))
    for pair in ((slab, flat), (flat, slab)):
        with pytest.raises(Unworkable, match="constant"):
            register(*pair, same_contrast=True)


def test_a_series_and_a_mirroring_start_are_refused(slab):
    with pytest.raises(Unworkable, match="shape"):
        register(slab.like(slab.data[..., None]), slab, same_contrast=True)
    with pytest.raises(Unworkable, match="left and right"):
        register(slab, slab, same_contrast=True, start=np.diag([-1, 1, 1, 1]))


def test_simulated_runs_align_to_each_other_and_to_the_t1w(tmp_path):
    options = DisparityOptions(sessions=2, runs=1, volumes=1, field_hz=0, fieldmap="none")
    simulate("disparity", tmp_path, options)
    truth, paths = Truth(tmp_path), sorted(tmp_path.glob("sub-01/*/func/*_bold.nii.gz"))
    first, second = (load(path) for path in paths)
    head_to_first, head_to_second = (truth.head_to_scanner(path)[0] for path in paths)
    first_to_head = np.linalg.inv(head_to_first)
    points = first.grid.points(truth.brain(first.grid.moved(first_to_head)))
    fit = register(first, second, same_contrast=True)
    assert true_error_mm("simulated runs", fit, head_to_second @ first_to_head, points) < 0.1
    assert not fit.doubts
    fit = register(first, load(next(tmp_path.glob("sub-01/**/*T1w.nii.gz"))), same_contrast=False)
    assert true_error_mm("simulated T1w", fit, first_to_head, points) < 0.3
    assert not fit.doubts


def test_a_real_bold_ends_in_one_place_from_any_start(siemens):
    bold, t1w = siemens["bold"], siemens["T1w"]
    first, rng = register(bold, t1w, same_contrast=False), np.random.default_rng(0)
    assert first.moved_mm < bold.grid.voxel_mm.min()
    assert not first.doubts
    for _ in range(3):
        start = pose(*rng.uniform(-10, 10, 6), center_mm=bold.grid.center_mm)
        fit = register(bold, t1w, same_contrast=False, start=start)
        assert true_error_mm("siemens-session", fit, first.fixed_to_moving, tissue(bold)) < 0.2
        assert not fit.doubts


def test_a_real_magnitude_stays_within_a_voxel_of_its_header(siemens):
    fit = register(siemens["bold"], siemens["magnitude1"], same_contrast=False)
    assert fit.moved_mm < siemens["bold"].grid.voxel_mm.min()
    assert not fit.doubts


@pytest.mark.parametrize("other", ["T1w", "magnitude1", "bold"])
def test_a_real_mirrored_brain_is_doubted(siemens, other):
    flipped = mirrored(siemens["bold"])
    assert register(flipped, siemens[other], same_contrast=other == "bold", search=False).doubts


def test_another_persons_t1w_is_doubted_even_after_a_search(siemens, public_data):
    t1w = shrink(load(public_data("pycortex-s1") / "anatomicals/raw.nii.gz"), 0.8, 2.0, 0.5)
    bold = siemens["bold"]
    half = bold.grid.shape[2] // 2
    slab = Volume(bold.data[:, :, half - 3 : half + 3], bold.affine @ pose(0, 0, half - 3, 0, 0, 0))
    assert register(slab, t1w, same_contrast=False).doubts
