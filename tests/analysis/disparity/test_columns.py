from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.analysis.disparity.columns import Scanner, column_sheet, measure_imaging
from bids_stereo.core.space import Grid
from tests.analysis.disparity.synthetic import responses


@pytest.mark.parametrize("blur_voxels", [0.5, 0.8])
def test_smoothness_is_the_noises_whatever_the_map(blur_voxels):
    data, _ = responses("columns", smooth_voxels=blur_voxels)
    imaging = measure_imaging(replace(data, grid=Grid(data.grid.shape, np.diag([1, 1, 2, 1]))))
    np.testing.assert_allclose(imaging.fwhm_mm / [1, 1, 2], 2.355 * blur_voxels, rtol=0.06)


def test_simulated_runs_measure_as_the_data_do():
    data, _ = responses("scattered", signal=1.5)
    imaging = measure_imaging(data)
    scanner = Scanner(imaging, np.random.default_rng(0))
    again = measure_imaging(replace(data, by_run=scanner.noise() + scanner.scattered()))
    assert again.reliability == pytest.approx(imaging.reliability, abs=0.04)
    np.testing.assert_allclose(again.blur_voxels, imaging.blur_voxels, rtol=0.08)
    assert measure_imaging(responses("noise")[0]).reliability < 0.02


@pytest.mark.parametrize("width_mm", [1, 4])
def test_a_sheets_period_is_two_columns(width_mm):
    near = column_sheet(width_mm, 2, np.random.default_rng(0))[0]
    power = np.abs(np.fft.fft2(near - near.mean())) ** 2
    per_mm = np.fft.fftfreq(len(near), 40 / len(near))
    typical = np.average(np.hypot(per_mm[:, None], per_mm), weights=power)
    assert 1 / typical == pytest.approx(2 * width_mm, rel=0.15)
