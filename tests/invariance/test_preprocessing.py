"""Each stage gives the same result for any storage and scale. docs/invariance.md has the limits."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given

from bids_stereo.core.orientation import upright
from bids_stereo.core.space import PhaseEncoding, Volume
from bids_stereo.io.images import read_series
from bids_stereo.preproc.confounds import confounds, count_non_steady, temporal_snr
from bids_stereo.preproc.coregister import coregister
from bids_stereo.preproc.distortion.place import place_field
from bids_stereo.preproc.distortion.reversed import field_from_reversed
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.motion import estimate_motion
from bids_stereo.preproc.resample import resample_series
from bids_stereo.preproc.rigid import displacement_mm
from bids_stereo.preproc.slice_timing import shift_slices
from tests.invariance.changes import (
    STORAGES,
    assert_close,
    changed,
    counts,
    dtypes,
    encoding_after,
    examples,
    scales,
    storages,
    stored,
    turned,
)
from tests.preproc import waves
from tests.preproc.distortion import phantom
from tests.preproc.simulated_epi import simulated

ROUNDING = 1e-4  # of the largest value: single precision through some hundred operations
FIT_VOXELS = 0.005  # the motion fit's own stopping rule, and the finest of any fit
GRID = waves.slab((34, 30, 14), (1.5, 1.5, 2), (20, -10, 5))
POSES = waves.wander(8, 1)
ENCODING = PhaseEncoding("j-", 0.04)


@cache
def series():
    return counts(waves.scan(GRID, POSES, snr=20, gain=waves.coil(GRID, 4)))


def first():
    return series().like(series().data[..., 0])


def apart_voxels(one, other, grid=GRID):
    return displacement_mm(one, other, grid.points()) / grid.voxel_mm.min()


def assert_same_image(found, expected, storage, scale, within=ROUNDING):
    own = stored(expected, storage)
    assert found.grid.matches(own.grid)
    assert_close(found.data / scale, own.data, within * np.nanmax(np.abs(own.data)))


@pytest.mark.parametrize("degrees", [(0, 0, 0), (45, 0, 0), (0, 45, 45), (50, -30, 100)])
def test_all_48_storages_have_one_upright_form(degrees):
    grid = waves.slab((3, 4, 5), (1, 2, 3), degrees)
    image = Volume(np.arange(60).reshape(grid.shape), grid.affine)
    expected = upright(image)
    assert_close(expected.grid.points(), grid.points()[expected.data.ravel()], 1e-9)
    for storage in STORAGES:
        found = upright(stored(image, storage))
        assert found.grid.matches(expected.grid)
        assert np.array_equal(found.data, expected.data)


@examples(10)
@given(dtypes, scales)
def test_every_data_type_is_read_alike(tmp_path_factory, dtype, scale):
    """All later stages see only what this reader gives."""
    path = tmp_path_factory.mktemp("typed") / "bold.nii"
    image = nib.Nifti1Image(series().data.astype(dtype), GRID.affine)
    image.header.set_slope_inter(scale, 0)
    image.to_filename(path)
    found = read_series(path).data
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, series().data * scale, rtol=1e-6)


@examples(20)
@given(storages, scales)
def test_the_mask(storage, scale):
    expected = head_mask(first())
    assert 0.1 < expected.mean() < 0.9
    assert np.array_equal(head_mask(changed(first(), storage, scale)), turned(expected, storage))


@cache
def motion():
    return estimate_motion(series())


@examples(8)
@given(storages, scales)
def test_motion(storage, scale):
    found = estimate_motion(changed(series(), storage, scale))
    pairs = zip(found.reference_to_volumes, motion().reference_to_volumes, strict=True)
    assert max(apart_voxels(*pair) for pair in pairs) < FIT_VOXELS
    assert_same_image(found.reference, motion().reference, storage, scale, FIT_VOXELS)


@cache
def reversed_pair():
    scans = phantom.pair(phantom.make_grid((28, 32, 18), 5.0), "j")
    fieldmap = field_from_reversed(scans)
    return scans, fieldmap, place_field(fieldmap, *scans[0], same_contrast=True)


@examples(4)
@given(storages, storages, scales, scales)
def test_the_field_and_its_place(storage, other_storage, scale, other_scale):
    scans, expected, placed = reversed_pair()
    own = [
        (changed(image, order, gain), encoding_after(encoding, order))
        for (image, encoding), order, gain in zip(
            scans, (storage, other_storage), (scale, other_scale), strict=True
        )
    ]
    found, within_hz = field_from_reversed(own), FIT_VOXELS / phantom.READOUT_S
    head = turned(phantom.bright(*expected.corrected), storage)  # no data hold the field in air
    assert_close(
        found.field_hz.data[head], turned(expected.field_hz.data, storage)[head], within_hz
    )
    assert_same_image(found.magnitude, expected.magnitude, storage, scale, FIT_VOXELS)
    there = place_field(found, *own[0], same_contrast=True).field_hz
    assert_close(there.data[head], turned(placed.field_hz.data, storage)[head], within_hz)


@cache
def placement():
    return coregister(simulated().epi, simulated().t1w, simulated().cortices)


@examples(2)
@given(storages, storages, scales, scales)
def test_registration(storage, t1w_storage, scale, t1w_scale):
    case, expected = simulated(), placement()
    epi, t1w = changed(case.epi, storage, scale), changed(case.t1w, t1w_storage, t1w_scale)
    found = coregister(epi, t1w, case.cortices)
    assert found.boundary and found.doubts == expected.doubts
    by_intensity = found.intensity.fixed_to_moving, expected.intensity.fixed_to_moving
    assert apart_voxels(*by_intensity, epi.grid) < FIT_VOXELS
    assert apart_voxels(found.epi_to_t1w, expected.epi_to_t1w, epi.grid) < FIT_VOXELS


@examples(10)
@given(storages, storages, scales)
def test_resampling(storage, grid_storage, scale):
    field = Volume(25 * np.sin(GRID.points() @ [0.1, 0.12, 0.05]).reshape(GRID.shape), GRID.affine)
    expected = resample_series(series(), GRID, POSES, field.data, ENCODING)
    target, own = stored(field, grid_storage), changed(series(), storage, scale)
    found = resample_series(own, target.grid, POSES, target.data, encoding_after(ENCODING, storage))
    assert_same_image(found, expected, grid_storage, scale)


@examples(10)
@given(storages, scales)
def test_slice_timing(storage, scale):
    times_s, (axis, sign) = np.arange(14) * 5 % 14 / 7, storage[2]
    found = shift_slices(changed(series(), storage, scale), times_s[::sign], axis, 2.0, 1.0)
    assert_same_image(found, shift_slices(series(), times_s, 2, 2.0, 1.0), storage, scale)


@examples(10)
@given(storages, scales)
def test_confounds(storage, scale):
    run = series().like(series().data * np.r_[1.5, np.ones(7)].astype(np.float32))
    mask = head_mask(first())
    tissues = {"csf": mask & (first().data > 2000), "white_matter": mask & (first().data < 1000)}
    expected = confounds(run, mask, POSES, 2.0, 1, tissues).columns
    own, own_mask = changed(run, storage, scale), turned(mask, storage)
    own_tissues = {name: turned(part, storage) for name, part in tissues.items()}
    found = confounds(own, own_mask, POSES, 2.0, count_non_steady(own), own_tissues).columns
    assert list(found) == list(expected)
    for name, values in expected.items():
        is_signal = name.startswith(("global_signal", "csf", "white_matter"))
        unit = scale ** (is_signal * (1 + name.endswith("power2")))
        assert_close(found[name] / unit, values, ROUNDING * np.nanmax(np.abs(values)))
    snr = turned(temporal_snr(run, mask, 1), storage)
    np.testing.assert_allclose(temporal_snr(own, own_mask, 1), snr, rtol=ROUNDING)
