import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import PhaseEncoding, Volume
from bids_stereo.preproc.distortion import (
    field_from_hz,
    field_from_phase,
    phase_to_radians,
    place_field,
    unwarp,
)
from tests.preproc.distortion import phantom
from tests.preproc.distortion.phantom import error_voxels, make_grid, pose

GRID = make_grid((52, 54, 47), 3.0)
GAP_S = 0.014


def on(grid, function):
    return Volume(function(grid.points()).reshape(grid.shape), grid.affine)


def magnitude_on(grid):
    return on(grid, lambda points: phantom.anatomy(points, 24) + 0.01)


def echoes(field_hz, signal):
    noise = np.random.default_rng(0).normal(0, 0.04, (*GRID.shape, 2)) @ [1, 1j]
    image = signal * np.exp(2j * np.pi * field_hz * GAP_S) + noise
    return Volume(np.angle(image), GRID.affine), Volume(np.abs(image), GRID.affine)


TRUE_HZ, HEAD = on(GRID, phantom.true_field_hz), magnitude_on(GRID)


@pytest.mark.parametrize(
    "store",
    [
        lambda radians: radians,
        lambda radians: radians % (2 * np.pi),
        lambda radians: np.floor((radians + np.pi) * 2048 / np.pi).astype(np.uint16),
        lambda radians: 2 * np.floor(radians * 2048 / np.pi).astype(np.int16),
    ],
)
def test_each_storage_gives_the_same_phase(store):
    radians = np.random.default_rng(0).uniform(-np.pi, np.pi, 1000)
    assert np.abs(np.angle(np.exp(1j * (phase_to_radians(store(radians)) - radians)))).max() < 2e-3


@pytest.mark.parametrize("ends", [(-180, 180), (0, 255), (-3142, 32767), (-2048, 2047), (0, 0)])
def test_other_storage_is_named(ends):
    with pytest.raises(Unworkable, match=f"from {ends[0]} to {ends[1]}"):
        phase_to_radians(np.array(ends))


def test_a_wrapped_noisy_field_is_recovered_and_extended_within_its_range():
    assert np.ptp(TRUE_HZ.data) * GAP_S > 1.5
    field_hz = field_from_phase(*echoes(TRUE_HZ.data, HEAD.data), GAP_S).field_hz
    assert error_voxels(field_hz) < 0.05
    assert np.abs(field_hz.data).max() < np.abs(TRUE_HZ.data).max() + 5


def test_no_field_gives_no_field():
    field_hz = field_from_phase(*echoes(0, HEAD.data), GAP_S).field_hz
    assert np.abs(field_hz.data).max() < 3


def test_a_separate_piece_continues_the_largest():
    signal = HEAD.data.copy()
    signal[:, 39:41] = 0
    ramp_hz = on(GRID, lambda points: 1.2 * points[:, 1]).data
    field_hz = field_from_phase(*echoes(ramp_hz, signal), GAP_S).field_hz
    assert np.median(ramp_hz[:, 41:][signal[:, 41:] > 0.5]) > 0.5 / GAP_S
    assert np.abs(field_hz.data - ramp_hz)[signal > 0.5].max() < 10


def test_the_magnitude_may_lie_on_another_grid():
    phase, _ = echoes(TRUE_HZ.data, HEAD.data)
    found = field_from_phase(phase, magnitude_on(make_grid(storage="oblique")), GAP_S)
    assert found.magnitude.grid.matches(GRID)
    assert error_voxels(found.field_hz) < 0.05


def test_a_masked_map_in_hz_is_continued_past_its_mask():
    masked = np.where(on(GRID, phantom.radius).data < 0.9, TRUE_HZ.data + 100, 0)
    field_hz = field_from_hz(HEAD.like(masked), HEAD).field_hz
    assert error_voxels(field_hz.like(field_hz.data - 100)) < 0.1


def test_refuses_maps_that_hold_no_field():
    with pytest.raises(Unworkable, match="noise"):
        field_from_phase(echoes(0, 0)[0], HEAD, GAP_S)
    for gap_s in (0, -0.002, 2.46):
        with pytest.raises(Unworkable, match="echoes"):
            field_from_phase(HEAD, HEAD, gap_s)
    with pytest.raises(Unworkable, match="zero throughout"):
        field_from_hz(HEAD.like(HEAD.data * 0), HEAD)
    with pytest.raises(Unworkable, match="no tissue in common"):
        field_from_hz(TRUE_HZ, HEAD.moved(pose(mm=(500, 0, 0))))


@pytest.mark.parametrize(("direction", "storage"), [("j-", "LAS"), ("i", "oblique")])
def test_the_field_follows_a_head_that_moved(direction, storage):
    moved, encoding = pose((3, -2, 4), (3, -4, 2)), PhaseEncoding(direction, phantom.READOUT_S)
    grid = make_grid((56, 56, 21), 2.5, storage)
    reference = phantom.acquire(grid, encoding, to_head=moved)
    placed = place_field(field_from_hz(TRUE_HZ, HEAD), reference, encoding, same_contrast=False)
    assert error_voxels(placed.field_hz, to_head=moved) < 0.05
    assert np.abs(placed.reference_to_fieldmap - moved)[:3, 3].max() < 0.3
    assert placed.covered > 0.95
    still = phantom.acquire(grid, encoding, to_head=moved, field=0)
    assert phantom.correlation(placed.corrected, still, phantom.bright(still)) > 0.97


def test_coverage_is_counted_and_none_is_refused():
    encoding = PhaseEncoding("j", phantom.READOUT_S)
    reference = phantom.acquire(make_grid(), encoding)
    half = [image.like(image.data[:, :, :24]) for image in (TRUE_HZ, HEAD)]
    placed = place_field(field_from_hz(*half), reference, encoding, same_contrast=False)
    assert placed.covered == pytest.approx(0.5, abs=0.07)
    assert np.isfinite(placed.field_hz.data).all()
    with pytest.raises(Unworkable, match="covers none"):
        far = reference.moved(pose(mm=(0, 0, 400)))
        place_field(field_from_hz(*half), far, encoding, same_contrast=False)


def test_a_positive_field_is_undone_by_reading_further_along_the_axis():
    shifted = unwarp(HEAD, np.full(GRID.shape, 50.0), PhaseEncoding("j", 0.04)).data
    np.testing.assert_allclose(shifted[:, :-2], HEAD.data[:, 2:], atol=1e-4)
    assert np.isnan(shifted[:, -1]).all()
