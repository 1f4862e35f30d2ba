import numba
import numpy as np
import pytest
from scipy import ndimage
from threadpoolctl import threadpool_limits

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import PHASE_DIRECTIONS, PhaseEncoding, Volume
from bids_stereo.preproc.distortion import field_from_reversed
from bids_stereo.preproc.distortion.kernels import sample_with_gradient
from tests.preproc.distortion import figures
from tests.preproc.distortion.phantom import (
    READOUT_S,
    STORAGE,
    acquire,
    bright,
    correlation,
    error_voxels,
    make_grid,
    pair,
    pose,
)

UP, DOWN = PhaseEncoding("j", READOUT_S), PhaseEncoding("j-", READOUT_S)


@pytest.fixture(scope="module")
def scans():
    return pair(make_grid(), "j")


@pytest.fixture(scope="module")
def slab():
    return figures.hard_slab((120, 128, 20))


def restored(image):
    """The same scan with i and j swapped, and then the new i reversed."""
    new_to_old = np.eye(4)[:, [1, 0, 2, 3]]
    new_to_old[1] = [-1, 0, 0, image.data.shape[1] - 1]
    return Volume(image.data.swapaxes(0, 1)[::-1], image.affine @ new_to_old)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("direction", PHASE_DIRECTIONS)
def test_recovers_a_known_field_despite_movement(direction, storage):
    grid = make_grid(storage=storage)
    across = np.cross(grid.affine[:3, "ijk".index(direction[0])], [0.3, 0.3, 0.3])
    fitted = field_from_reversed(pair(grid, direction, moved=pose((1, -1, 1.5), across)))
    assert error_voxels(fitted.field_hz) < 0.15
    assert correlation(*fitted.corrected, bright(fitted.magnitude)) > 0.97


@pytest.mark.parametrize(("direction", "storage"), [("j-", "RAS"), ("i", "LAS"), ("k", "oblique")])
def test_recovers_the_simulators_field_from_a_run_and_a_reversed_scan(tmp_path, direction, storage):
    assert figures.simulated(tmp_path, phase_encoding=direction, storage=storage, seed=30) < 0.3


def test_large_shifts_in_a_noisy_slab(slab):
    field_hz = field_from_reversed(slab).field_hz
    assert np.abs(field_hz.data).max() * 0.25 > 10
    assert error_voxels(field_hz, readout_s=0.25) < 0.3


def test_smooth_differences_in_brightness_are_not_taken_for_a_field(slab):
    image, encoding = slab[1]
    x, y, _ = image.grid.points().T.reshape(3, *image.data.shape)
    shaded = image.like(image.data * (1 + 0.12 * np.sin(y / 14 + x / 25)))
    fitted = field_from_reversed([slab[0], (shaded, encoding)])
    assert error_voxels(fitted.field_hz, readout_s=0.25) < 0.3


@pytest.mark.parametrize(("shape", "voxel_mm"), [((80, 80, 20), 0.8), ((52, 52, 30), 3.0)])
def test_an_undistorted_noisy_pair_has_no_field(shape, voxel_mm):
    fitted = field_from_reversed(pair(make_grid(shape, voxel_mm), "j", field=0, noise=0.1))
    assert error_voxels(fitted.field_hz, field=0) < 0.15


def test_movement_along_the_phase_axis_becomes_half_as_much_constant_shift():
    fitted = field_from_reversed(pair(make_grid(), "j", field=0, moved=pose(mm=(0, 4, 0))))
    shift = fitted.field_hz.data[bright(fitted.magnitude)] * READOUT_S
    assert np.median(shift) == pytest.approx(0.5, abs=0.05)


def test_a_large_movement():
    fitted = field_from_reversed(pair(make_grid(), "j", moved=pose((4, -3, 5), (6, 0, -5))))
    assert error_voxels(fitted.field_hz) < 0.3


def test_storage_and_intensity_units_do_not_matter(scans):
    image = restored(scans[1][0])
    other = [scans[0], (image.like(image.data * 1e-4), PhaseEncoding("i", READOUT_S))]
    gap_hz = field_from_reversed(other).field_hz.data - field_from_reversed(scans).field_hz.data
    assert np.abs(gap_hz[bright(scans[0][0])]).max() * READOUT_S < 0.02


def test_the_number_of_threads_does_not_matter(scans):
    before, fields = numba.get_num_threads(), []
    try:
        for threads in (1, 2):
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
            with threadpool_limits(threads):
                fields.append(field_from_reversed(scans).field_hz.data)
    finally:
        numba.set_num_threads(before)
    np.testing.assert_array_equal(*fields)


def test_another_grid_and_readout_time(scans):
    grid = make_grid((46, 50, 33), 3.5).moved(pose((5, 0, 10)))
    slower = PhaseEncoding("j-", 0.06)
    fitted = field_from_reversed([scans[0], (acquire(grid, slower), slower)])
    assert error_voxels(fitted.field_hz) < 0.3
    assert all(scan.grid.matches(scans[0][0].grid) for scan in fitted.corrected)


def test_four_scans_along_two_axes(scans):
    fitted = field_from_reversed(scans + pair(make_grid(), "i", moved=pose((1, 0, 2), (1, 2, 1))))
    assert len(fitted.corrected) == 4
    assert error_voxels(fitted.field_hz) < 0.15


@pytest.mark.parametrize("slices", [1, 2, 5])
def test_few_slices(slices):
    fitted = field_from_reversed(pair(make_grid((52, 54, slices), 3.0), "j"))
    assert error_voxels(fitted.field_hz) < 0.3


def test_unmeasured_voxels_are_left_out(scans):
    data = scans[0][0].data.copy()
    data[:, :, :6] = data[18:21, 18:21, 18:21] = np.nan
    fitted = field_from_reversed([(scans[0][0].like(data), UP), scans[1]])
    assert np.isfinite(fitted.field_hz.data).all()
    assert error_voxels(fitted.field_hz) < 0.15


def test_the_estimate_never_folds_even_where_the_true_field_does():
    fitted = field_from_reversed(pair(make_grid(), "j", field=4))
    assert 0.8 < np.abs(np.gradient(fitted.field_hz.data, axis=1)).max() * READOUT_S < 1


def test_refuses_scans_that_cannot_give_a_field(scans):
    first, second = scans[0][0], scans[1][0]
    for rest, cause in [
        ([], "opposite phase encoding"),
        ([(second, UP)], "opposite phase encoding"),
        ([(second, PhaseEncoding("i-", READOUT_S))], "opposite phase encoding"),
        ([(restored(second), PhaseEncoding("i-", READOUT_S))], "opposite phase encoding"),
        ([(second.like(second.data * 0), DOWN)], "blank"),
        ([(second.like(second.data[..., None]), DOWN)], "3D"),
        ([(second, PhaseEncoding("j-", 0.0))], "readout time"),
        ([(second.moved(pose(mm=(0, 0, 400))), DOWN)], "no tissue in common"),
    ]:
        with pytest.raises(Unworkable, match=cause):
            field_from_reversed([(first, UP), *rest])


def test_the_sampler_agrees_with_scipy():
    rng = np.random.default_rng(0)
    image, voxels = rng.random((9, 8, 7), np.float32), rng.uniform(-3, 11, (3, 500))
    padded = np.pad(image.astype(float), 8, mode="edge")

    def library(at):
        return ndimage.map_coordinates(padded, at + 8, prefilter=False)

    steps = 1e-4 * np.eye(3)[..., None]
    slopes = [(library(voxels + step) - library(voxels - step)) / 2e-4 for step in steps]
    ours = sample_with_gradient(image, voxels.astype(np.float32))
    np.testing.assert_allclose(ours, [library(voxels), *slopes], atol=1e-5)
