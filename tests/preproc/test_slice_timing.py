import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.preproc.slice_timing import shift_slices

TIMES_S = np.array([0.0, 1.2, 0.4, 1.6, 0.8])
STARTS_S = 2.0 * np.arange(40)


def wave(time_s):
    return 100 + np.sin(2 * np.pi * time_s / 16)


def acquired(axis=2):
    gain = np.arange(1, 13).reshape(3, 4, 1, 1)
    data = gain * wave(TIMES_S[:, None] + STARTS_S)
    return Volume(np.moveaxis(data, 2, axis), np.eye(4)), gain


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_every_slice_comes_to_the_target_time(axis):
    series, gain = acquired(axis)
    shifted = np.moveaxis(shift_slices(series, TIMES_S, axis, 2.0, 0.8).data, axis, 2)
    assert np.abs(shifted / gain - wave(STARTS_S + 0.8))[..., 3:-3].max() < 0.005
    assert np.array_equal(series.data, acquired(axis)[0].data)


def test_the_ends_are_held_and_not_extrapolated():
    series, _ = acquired()
    shifted = shift_slices(series, TIMES_S, 2, 2.0, 0.8).data
    assert np.allclose(shifted[:, :, 3, 0], series.data[:, :, 3, 0])
    assert np.allclose(shifted[:, :, 0, -1], series.data[:, :, 0, -1])


def test_gaps_stay_and_do_not_spread():
    series, gain = acquired()
    series.data[0, 0, 1, [0, 20]] = series.data[1, 1, 3] = np.nan
    shifted = shift_slices(series, TIMES_S, 2, 2.0, 0.8).data
    assert np.array_equal(np.isnan(shifted), np.isnan(series.data))
    assert np.nanmax(np.abs(shifted / gain - wave(STARTS_S + 0.8))[..., 3:-3]) < 0.2


@pytest.mark.parametrize(
    ("times", "message"), [(TIMES_S[:4], "4 slice times for 5"), (TIMES_S * 1000, "within")]
)
def test_impossible_times_are_refused(times, message):
    with pytest.raises(Unworkable, match=message):
        shift_slices(acquired()[0], times, 2, 2.0, 0.8)


def test_a_run_of_several_blocks_follows_scipys_spline():
    data, volumes = np.random.default_rng(0).random((2, 2, 1, 150)), np.arange(150)
    shifted = shift_slices(Volume(data, np.eye(4)), np.zeros(1), 2, 2.0, 1.0).data
    spline = CubicSpline(volumes, data, axis=3, bc_type="natural")
    np.testing.assert_allclose(shifted, spline(np.minimum(volumes + 0.5, 149)), atol=1e-5)
