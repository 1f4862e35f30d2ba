"""The options that change the map, judged from the images that the simulator writes."""

import numpy as np
import pandas as pd
import pytest

from bids_stereo.core.errors import StereoError
from bids_stereo.simulate.truth import Truth
from tests.simulate.studies import files, load, tiny_study

STILL = {"preprocessed": True, "anatomy": False, "runs": 1, "volumes": 36, "matrix": (36, 36, 10)}
CLEAN = STILL | {"voxel_mm": 1.0, "noise": 0, "veins": 0, "signal": 5}


def centroids_arcmin(folder):
    """Each session's response-weighted mean level, from the last volume of its first six blocks."""
    found = []
    for bold, events in zip(files(folder, "bold.nii.gz"), files(folder, "events.tsv"), strict=True):
        series, table = load(bold), pd.read_csv(events, sep="\t")[:6]
        change = series.data[..., (table.onset // 3 + 4).astype(int)] - series.data[..., :1]
        found.append(change @ table.disparity.to_numpy() / np.maximum(change.sum(axis=-1), 1))
    return found, series.grid


def correlation(first, second):
    both = np.isfinite(first + second)
    assert both.sum() > 200
    return np.corrcoef(first[both], second[both])[0, 1]


def test_scattered_voxels_follow_their_own_truth_and_not_their_neighbours(tmp_path):
    (seen,), grid = centroids_arcmin(tiny_study(tmp_path, **CLEAN, scattered=True))
    truth = Truth(tmp_path).volume("preference")
    assert truth.grid.matches(grid)
    assert correlation(seen, truth.data) > 0.9
    for axis in range(3):
        assert abs(correlation(seen, np.roll(truth.data, 1, axis))) < 0.1


@pytest.mark.parametrize("scattered", [False, True])
def test_noise_is_smooth_unless_voxels_are_scattered(tmp_path, scattered):
    tiny_study(tmp_path, **STILL, signal=0, scattered=scattered)
    steps = np.diff(load(files(tmp_path, "bold.nii.gz")[0]).data[10:26, 10:26])
    shared = correlation(steps[1:], steps[:-1])
    assert abs(shared) < 0.02 if scattered else shared > 0.15


def test_scattered_needs_preprocessed(tmp_path):
    with pytest.raises(StereoError, match="needs preprocessed"):
        tiny_study(tmp_path, scattered=True)


def test_the_map_moves_by_the_stored_shift_and_only_the_second_session_is_inverted(tmp_path):
    tiny_study(tmp_path, **CLEAN, sessions=4, map_shift_mm=2.0, inverted=True)
    (first, second, _, fourth), grid = centroids_arcmin(tmp_path)
    truth = Truth(tmp_path)
    shift_mm, back = truth.shift_mm("preference"), np.eye(4)
    back[:3, 3] = -shift_mm
    here = truth.on("preference", grid)
    moved = np.where(np.isfinite(here), truth.on("preference", grid.moved(back)), np.nan)
    assert np.linalg.norm(shift_mm) == pytest.approx(2.0)
    assert correlation(first, here) > 0.85
    assert correlation(second, moved) < -0.85
    assert correlation(fourth, moved) > 0.85
    assert correlation(fourth, here) < 0.6
