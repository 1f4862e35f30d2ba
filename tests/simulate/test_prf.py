import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

from bids_stereo.core.errors import StereoError
from bids_stereo.io.files import sidecar_path
from bids_stereo.simulate import bars
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import PrfOptions
from bids_stereo.simulate.truth import Truth
from tests.simulate.studies import files, load

TINY = {"runs": 1, "matrix": (24, 16, 20), "voxel_mm": 2.0, "preprocessed": True, "anatomy": False}
CLEAN = {"noise": 0, "veins": 0, "size_ratio": 1.5, "signal_ratio": 0.5, "hrf_shift_s": 1.5}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prf")
    simulate("prf", folder, PrfOptions(**TINY, **CLEAN))
    return folder


@pytest.mark.parametrize(("hemi", "side"), [("L", 1), ("R", -1)])
def test_the_map_is_laid_out_as_in_humans(study, hemi, side):
    truth = Truth(study)
    white, faces = truth.surface(hemi, "white")
    x, y, sigma, areas = (truth.vertices(hemi, name) for name in ("x", "y", "sigma", "areas"))
    assert np.array_equal(np.isfinite(x), areas > 0)
    assert np.nanmin(side * x) >= 0
    a, b, c = faces.T
    assert np.linalg.det(white[faces].astype(float)).sum() > 0  # anticlockwise from outside
    turn = np.sign((x[b] - x[a]) * (y[c] - y[a]) - (y[b] - y[a]) * (x[c] - x[a]))
    eccentricity, sizes = np.hypot(x, y), []
    for area, handedness in ((1, -1), (2, 1), (3, -1)):
        inside = areas == area
        assert np.mean(turn[inside[faces].all(axis=1)] == handedness) > 0.97
        assert white[inside & (y > 0), 2].mean() < white[inside & (y < 0), 2].mean() - 5
        assert eccentricity[inside].min() < 0.5
        assert np.corrcoef(eccentricity[inside], sigma[inside])[0, 1] > 0.99
        sizes.append(sigma[inside].mean())
    assert sizes == sorted(sizes)
    elevation_deg = np.degrees(np.abs(np.arctan2(y, side * x)))
    for pair, meridian_deg in (((1, 2), 90), ((2, 3), 0)):
        border = a[(areas[a] == pair[0]) & (areas[b] == pair[1])]
        assert abs(np.median(elevation_deg[border]) - meridian_deg) < 10


def fit_at_the_truth(study, task, size=1.0, peak_s=6.7):
    """Median R² and amplitude of a textbook model, made from the written files alone."""
    path = study / "stimuli" / f"task-{task}_apertures.nii.gz"
    meta, frames = json.loads(sidecar_path(path).read_text()), load(path).data[:, :, 0]
    run, truth = load(files(study, f"{task}_run-01_bold.nii.gz")[0]), Truth(study)
    x, y, sigma = (truth.on(name, run.grid) for name in ("x", "y", "sigma"))
    chosen = np.isfinite(x)
    at = ((np.arange(len(frames)) + 0.5) / len(frames) - 0.5) * meta["Extent"][0]
    gx, gy = (
        np.exp(-0.5 * ((at - center[chosen, None]) / (size * sigma[chosen, None])) ** 2)
        for center in (x, y)
    )
    drive = np.einsum("nx,ny,xyt->nt", gx, gy, frames, optimize=True) / size**2
    times_s = np.arange(frames.shape[2]) * meta["FrameDuration"]
    lags_s = times_s - times_s[:, None]
    on, off = (
        gamma.cdf(t, 6.5, scale=peak_s / 5.5) - 0.18 * gamma.cdf(t, 12, scale=(peak_s + 8.3) / 11)
        for t in (lags_s, lags_s - meta["FrameDuration"])
    )
    model, data = (v - v.mean(1, keepdims=True) for v in (drive @ (on - off), run.data[chosen]))
    both, power = (model * data).sum(1), (model**2).sum(1)
    return np.median(both**2 / power / (data**2).sum(1)), np.median(both / power)


def test_the_runs_follow_the_apertures_the_truth_and_the_options(study):
    first, full = fit_at_the_truth(study, "checkerboard")
    later, half = fit_at_the_truth(study, "disparity", 1.5)
    assert min(first, later) > 0.95
    assert half / full == pytest.approx(0.5, rel=0.05)
    assert fit_at_the_truth(study, "checkerboard", 1.5)[0] < first
    assert fit_at_the_truth(study, "disparity", 1.0)[0] < later
    assert fit_at_the_truth(study, "checkerboard", peak_s=5.2)[0] < first - 0.05


def test_bars_sweep_in_eight_directions():
    frames = bars.frames()
    shown = frames[..., frames.any(axis=(0, 1))]
    x, y = (np.einsum(f"{axis},xyt->t", bars.CENTERS_DEG, shown) for axis in "xy")
    moves = np.diff((x + 1j * y).reshape(8, -1)[:, [0, -1]]).ravel()
    assert sorted(np.rint(np.angle(moves, deg=True)) % 360) == list(range(0, 360, 45))


def test_the_validator_accepts_it_with_no_events_and_no_regions(study, tmp_path):
    assert not [*study.rglob("*_events.*"), *study.rglob("*_mask.*")]
    command = [Path(sys.executable).with_name("bids-validator-deno"), study, "--json"]
    env = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)}
    result = subprocess.run(command, capture_output=True, env=env, timeout=120)
    issues = json.loads(result.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []


def test_a_short_study_without_signal_but_with_regions(tmp_path):
    options = PrfOptions(**TINY, tasks=5, volumes=12, signal=0, noise=0, regions=True)
    simulate("prf", tmp_path, options)
    runs = files(tmp_path, "_bold.nii.gz")
    assert len(runs) == 5
    assert not any(np.ptp(load(run).data, axis=3).any() for run in runs)
    assert load(tmp_path / "stimuli/task-motion_apertures.nii.gz").data.shape == (80, 80, 1, 12)
    truth = Truth(tmp_path)
    masks = sum(n * truth.volume(f"label-V{n}_mask").data for n in (1, 2, 3))
    assert np.array_equal(masks, truth.volume("areas").data)


def test_more_volumes_than_the_sweeps_have_are_refused(tmp_path):
    with pytest.raises(StereoError, match="prf design has 120"):
        simulate("prf", tmp_path, PrfOptions(volumes=121))
