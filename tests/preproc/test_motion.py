import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.motion import estimate_motion
from bids_stereo.preproc.rigid import rigid_matrix, rigid_parameters
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth
from tests.preproc.waves import CENTER_MM, coil, errors_mm, head, inside, scan, slab, wander


def brain(grid):
    points = grid.points()
    return points[inside(points, 20) > 0.5]


def errors(series, truth, **options):
    estimated = estimate_motion(series, **options).reference_to_volumes
    return errors_mm(estimated, truth, brain(series.grid))


def shifts(offsets_mm):
    return np.array([rigid_matrix([*offset, 0, 0, 0], CENTER_MM) for offset in offsets_mm])


@pytest.mark.parametrize(
    "grid",
    [
        slab(),
        slab(voxel_mm=(-1, 1, 1), degrees=(35, -10, 20)),
        slab((16, 48, 44)),
        slab((48, 44, 12), (1, 1, 2)),
    ],
    ids=["RAS", "oblique LAS", "sagittal", "thick slices"],
)
def test_recovers_drift_and_a_jump_at_an_snr_of_15(grid):
    truth = wander(12, 4)
    assert errors(scan(grid, truth, snr=15), truth).max() < 0.1


def test_recovers_a_jump_of_nine_voxels():
    grid, truth = slab((64, 64, 20)), wander(8, 9)
    assert errors(scan(grid, truth, lambda points: head(points, 30), snr=15), truth).max() < 0.1


def test_recovers_the_simulators_motion(tmp_path):
    options = DisparityOptions(
        sessions=1, runs=1, volumes=16, motion_mm=1.5, noise=2, storage="oblique", anatomy=False
    )
    simulate("disparity", tmp_path, options)
    path = next(tmp_path.glob("sub-01/**/*_bold.nii*"))
    image, truth = nib.load(path), Truth(tmp_path)
    series, poses = Volume(image.get_fdata(), image.affine), truth.head_to_scanner(path)
    grid = series.grid.moved(np.linalg.inv(poses[0]))
    found = estimate_motion(series).reference_to_volumes
    assert errors_mm(found, poses, grid.points(truth.brain(grid))).max() < 0.1 * options.voxel_mm


def test_five_slices_across_a_head():
    grid, truth = slab((96, 96, 5)), wander(12, 1)
    series = scan(grid, truth, lambda points: head(points, 44), snr=15)
    points = grid.points()
    found = estimate_motion(series).reference_to_volumes
    assert errors_mm(found, truth, points[inside(points, 44) > 0.5]).max() < 0.1


def test_a_slab_filled_with_tissue_under_a_static_bias_and_a_changing_gain():
    grid, truth = slab((56, 56, 20)), wander(12, 3)
    series = scan(grid, truth, lambda points: head(points, 500), snr=40, gain=coil(grid, 6))
    series.data[...] *= np.linspace(1.3, 0.8, 12)
    assert errors(series, truth).max() < 0.1


def test_finds_no_motion_in_a_still_head():
    truth = shifts(np.zeros((12, 3)))
    assert errors(scan(slab(), truth, snr=15), truth).max() < 0.06


@pytest.mark.parametrize("axis", [0, 2])
def test_no_pull_toward_whole_voxels(axis):
    offsets = np.outer(np.linspace(-1, 1, 17), np.eye(3)[axis])
    motion = estimate_motion(scan(slab(), shifts(offsets), snr=15))
    found = np.array([rigid_parameters(m, CENTER_MM)[axis] for m in motion.reference_to_volumes])
    phase = 2 * np.pi * offsets[:, axis]
    design = np.column_stack([np.sin(phase), np.cos(phase), offsets[:, axis], np.ones(17)])
    sine, cosine, slope, _ = np.linalg.lstsq(design, found)[0]
    assert np.hypot(sine, cosine) < 0.02
    assert slope == pytest.approx(1, abs=0.02)


def test_activation_on_an_edge_does_not_become_motion():
    def active(points):
        return head(points) * (1 + 0.1 * inside(points - [0, 22, 0], 10))

    on = np.arange(24) // 4 % 2 == 1
    truth = shifts(np.zeros((24, 3)))
    series = scan(slab(), truth, [active if flag else head for flag in on], snr=60)
    found = estimate_motion(series).reference_to_volumes
    means = np.array([found[on].mean(axis=0), found[~on].mean(axis=0)])
    assert 2 * errors_mm(means, truth[:2], brain(series.grid)).max() < 0.01


def test_reference_is_quiet_and_leaves_out_non_steady_and_ruined_volumes():
    def unsaturated(points):
        return 2 * head(points) ** 2

    grid, truth = slab(), wander(14, 1)
    series = scan(grid, truth, [unsaturated] * 2 + [head] * 12, snr=15)
    series.data[..., 9] = np.random.default_rng(0).rayleigh(0.07, grid.shape)
    motion = estimate_motion(series, skip=2)
    sound = np.arange(14) != 9
    found = motion.reference_to_volumes
    assert errors_mm(found[sound], truth[sound], brain(grid)).max() < 0.1
    expected = scan(grid, [np.linalg.inv(found[5]) @ truth[5]]).data[..., 0]
    assert np.sqrt(np.mean((motion.reference.data - expected)[expected > 0.5] ** 2)) < 0.4 / 15
    assert motion.reference.data.dtype == np.float32


def test_a_masked_single_slice_moves_only_in_its_plane():
    grid = slab((48, 44, 1))
    truth = np.array(
        [rigid_matrix([x, -x / 2, 0, 0, 0, x / 50], CENTER_MM) for x in np.linspace(-1, 1, 8)]
    )
    series = scan(grid, truth, snr=60)
    outside = inside(grid.points(), 17).reshape(grid.shape) < 0.5
    series.data[outside] = 0
    motion = estimate_motion(series)
    assert errors_mm(motion.reference_to_volumes, truth, brain(grid)).max() < 0.1
    assert np.allclose(motion.reference_to_volumes[:, 2], [0, 0, 1, 0])
    assert np.array_equal(motion.reference.data == 0, outside)


def test_gaps_scale_and_memory_order_do_not_matter():
    truth = wander(6, 2)
    series = scan(slab(), truth, snr=30)
    series.data[:20, :, :5, ::2] = np.nan
    series.data[np.random.default_rng(0).random(series.data.shape) < 0.002] = np.nan
    found = estimate_motion(series).reference_to_volumes
    assert errors_mm(found, truth, brain(series.grid)).max() < 0.1
    for scale in (1e-12, 1e12):
        scaled = series.like(np.ascontiguousarray(series.data * scale))
        again = estimate_motion(scaled).reference_to_volumes
        assert errors_mm(again, found, brain(series.grid)).max() < 0.005


def test_one_volume_is_its_own_reference():
    series = scan(slab(), [np.eye(4)], snr=30)
    motion = estimate_motion(series)
    assert np.allclose(motion.reference_to_volumes, np.eye(4), atol=1e-4)
    assert np.allclose(motion.reference.data, series.data[..., 0], atol=1e-4)


def test_unusable_runs_are_named():
    series = scan(slab(), wander(4, 1), snr=30)
    with pytest.raises(Unworkable, match="no volume left"):
        estimate_motion(series, skip=4)
    with pytest.raises(Unworkable, match="too small"):
        estimate_motion(series.like(series.data[:3, :3]))
    series.data[..., 2] = 0
    with pytest.raises(Unworkable, match="Volume 3 is blank"):
        estimate_motion(series)
    with pytest.raises(Unworkable, match="blank"):
        estimate_motion(series.like(series.data * 0))


@pytest.mark.parametrize(
    ("name", "file", "slices"),
    [
        ("topup-field", "epi.nii.gz", slice(22, 38)),
        ("pycortex-s1", "transforms/retinotopy/reference.nii.gz", slice(5, 17)),
    ],
)
def test_a_slab_cut_from_a_real_epi_moved_by_scipy(public_data, name, file, slices):
    image = nib.load(public_data(name) / file)
    whole = Volume(image.get_fdata().squeeze(), image.affine)
    part = Volume(whole.data[..., slices], image.slicer[:, :, slices].affine)
    mask, rng = head_mask(part), np.random.default_rng(0)
    steps = rng.uniform(-1, 1, (6, 6)) * [3, 3, 3, 0.02, 0.02, 0.02]
    truth = np.array([rigid_matrix(step, part.grid.center_mm) for step in steps])
    spline = ndimage.spline_filter(whole.data)
    volumes = [
        ndimage.affine_transform(spline, m, output_shape=mask.shape, prefilter=False)
        for m in np.linalg.inv(truth @ whole.affine) @ part.affine
    ]
    noise = rng.normal(0, part.data[mask].mean() / 15, (*mask.shape, 6))
    found = estimate_motion(part.like(np.stack(volumes, axis=-1) + noise)).reference_to_volumes
    assert errors_mm(found, truth, part.grid.points(mask)).max() < 0.1 * part.grid.voxel_mm.min()
