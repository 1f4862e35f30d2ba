import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import map_coordinates
from scipy.stats import gamma

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import PhaseEncoding
from bids_stereo.io.files import sidecar_path
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.head import TISSUES
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.scanner import EPI
from bids_stereo.simulate.truth import Truth
from tests.simulate.studies import files, load, tiny_study

MOVING = [
    {"phase_encoding": "i", "storage": "LAS", "fieldmap": "epi"},
    {"phase_encoding": "i-", "storage": "oblique", "fieldmap": "phasediff"},
    {"phase_encoding": "j", "storage": "RAS", "fieldmap": "hz"},
    {"phase_encoding": "j-", "storage": "oblique", "fieldmap": "reversed"},
    {"phase_encoding": "k", "storage": "RAS", "fieldmap": "none", "anatomy": False},
    {"phase_encoding": "k-", "storage": "LAS", "fieldmap": "epi"},
]
SHORT = {"volumes": 8, "motion_mm": 1.0, "noise": 0.2}
STILL = {"preprocessed": True, "volumes": 100, "voxel_mm": 1.0, "matrix": (48, 48, 12)}


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moving")
    return [tiny_study(folder / str(n), **SHORT, **changes) for n, changes in enumerate(MOVING)]


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return tiny_study(tmp_path_factory.mktemp("still"), sessions=3, **STILL)


@pytest.fixture(scope="module")
def silent(tmp_path_factory):
    return tiny_study(tmp_path_factory.mktemp("silent"), signal=0, **STILL)


def sidecar(path):
    return json.loads(sidecar_path(path).read_text())


def correct(folder, path):
    """Undo the last volume's distortion by the textbook formula; also give the brain's voxels."""
    truth, series, meta = Truth(folder), load(path), sidecar(path)
    grid = series.grid.moved(np.linalg.inv(truth.head_to_scanner(path)[-1]))
    phase = PhaseEncoding(meta["PhaseEncodingDirection"], meta["TotalReadoutTime"])
    shift = truth.on("field", grid) * phase.voxels_per_hz
    at = np.indices(grid.shape).astype(float)
    at[phase.axis] += np.nan_to_num(shift)
    corrected = map_coordinates(series.data[..., -1], at, order=3, cval=np.nan)
    corrected *= 1 + np.gradient(shift, axis=phase.axis)
    return corrected, truth.brain(grid) & np.isfinite(corrected)


@pytest.mark.parametrize("case", range(len(MOVING)))
def test_correcting_by_the_true_field_gives_the_undistorted_twin(moving, case, tmp_path):
    folder, twin = moving[case], tiny_study(tmp_path, field_hz=0, **SHORT, **MOVING[case])
    for path in files(folder, "_bold.nii.gz") + files(folder, "_epi.nii.gz"):
        corrected, brain = correct(folder, path)
        true = load(twin / path.relative_to(folder)).data[..., -1]
        before = np.std((load(path).data[..., -1] - true)[brain])
        assert np.std((corrected - true)[brain]) < 0.25 * before
    codes = {"RAS": "RAS", "LAS": "LAS", "oblique": "RSP"}[MOVING[case]["storage"]]
    assert "".join(nib.aff2axcodes(load(path).affine)) == codes


@pytest.mark.parametrize("case", range(3))
def test_the_true_pose_places_the_tissues_better_than_its_neighbours(moving, case):
    truth, path = Truth(moving[case]), files(moving[case], "_bold.nii.gz")[-1]
    (corrected, brain), poses = correct(moving[case], path), truth.head_to_scanner(path)

    def likeness(pose):
        tissues = truth.on("tissues", load(path).grid.moved(np.linalg.inv(pose)))
        expected = np.array([EPI.get(name, 0) for name in TISSUES])[tissues]
        return np.corrcoef(corrected[brain], expected[brain])[0, 1]

    assert likeness(poses[-1]) > max(map(likeness, [poses[0], np.eye(4), np.linalg.inv(poses[-1])]))


@pytest.mark.parametrize(("case", "suffix"), [(1, "phasediff"), (2, "fieldmap")])
def test_measured_field_maps_hold_the_true_field(moving, case, suffix):
    (path,) = files(moving[case], f"_{suffix}.nii.gz")
    truth, image, meta = Truth(moving[case]), load(path), sidecar(path)
    grid = image.grid.moved(np.linalg.inv(truth.head_to_scanner(path)[0]))
    true_hz, values = truth.on("field", grid)[truth.brain(grid)], image.data[truth.brain(grid)]
    if suffix == "phasediff":
        wrap_hz = 1 / (meta["EchoTime2"] - meta["EchoTime1"])
        values = values / 8192 * wrap_hz
        turns = np.round((true_hz - values) / wrap_hz)
        assert turns.any()
        values += turns * wrap_hz
    assert np.std(true_hz) > 15 and np.sqrt(np.mean((values - true_hz) ** 2)) < 1


def test_without_anatomy_the_first_volume_defines_the_world(moving):
    assert not files(moving[4], "_T1w.nii.gz")
    poses = Truth(moving[4]).head_to_scanner(files(moving[4], "_bold.nii.gz")[0])
    np.testing.assert_allclose(poses[0], np.eye(4))


@pytest.mark.parametrize("case", range(5))
def test_the_official_validator_finds_no_error(moving, case, tmp_path):
    command = [Path(sys.executable).with_name("bids-validator-deno"), moving[case], "--json"]
    env = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)}
    report = json.loads(subprocess.run(command, capture_output=True, env=env, timeout=120).stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert "func" in report["summary"]["dataTypes"]


def effects(folder):
    """Each level's effect in the first session, by least squares, and the grid.

    Effects are in percent of grey matter, not of each voxel: bright CSF would dilute the pia's.
    """
    total, times_s = [], np.arange(100) * 3.0
    for path in files(folder, "ses-01*_bold.nii.gz"):
        events = pd.read_csv(str(path).replace("bold.nii.gz", "events.tsv"), sep="\t")
        columns = []
        for _, blocks in events.groupby("disparity"):
            since_s = times_s[:, None] - blocks.onset.to_numpy()
            columns.append((gamma.cdf(since_s, 6) - gamma.cdf(since_s - 15, 6)).sum(axis=1))
        design = np.column_stack([*columns, np.vander(np.linspace(-1, 1, 100), 3)])
        series = load(path)
        total.append(100 * series.data @ np.linalg.pinv(design)[:6].T / EPI["gm"])
    return np.mean(total, axis=0), series.grid


def preference_match(folder):
    effect, grid = effects(folder)
    true = Truth(folder).on("preference", grid)
    found = np.array([-15, -9, -3, 3, 9, 15])[effect.argmax(axis=-1)]
    return np.corrcoef(found[np.isfinite(true)], true[np.isfinite(true)])[0, 1]


def test_a_plain_fit_recovers_the_preference_map(still):
    assert preference_match(still) > 0.8


def test_no_signal_leaves_no_map(silent):
    assert abs(preference_match(silent)) < 0.1


def test_the_control_region_is_the_same_with_and_without_signal(still, silent):
    loud, quiet = (load(files(folder, "_bold.nii.gz")[0]) for folder in (still, silent))
    control = Truth(still).on("label-control_mask", loud.grid) > 0
    assert control.sum() > 200
    np.testing.assert_array_equal(loud.data[control], quiet.data[control])


def test_responses_grow_toward_the_pia_and_veins(still):
    (effect, grid), truth = effects(still), Truth(still)
    mean, depth = effect.mean(axis=-1), truth.on("depth", grid)
    active = truth.on("label-V3A_mask", grid) > 0
    assert 0.5 < mean[active & (depth < 0.4)].mean() < 0.8 * mean[active & (depth > 0.6)].mean()
    veins = (truth.on("veins", grid) > 0.4) & (np.indices(grid.shape)[1] < 18)
    assert mean[veins].mean() > 1.5 * mean[active].mean()
    series = load(files(still, "_bold.nii.gz")[0]).data
    assert series[veins].mean() < series[active].mean()


def test_noise_is_correlated_in_time_and_space(still):
    series = load(files(still, "_bold.nii.gz")[0])
    white = Truth(still).on("tissues", series.grid) == TISSUES.index("wm")
    white[:, :30] = False
    trends = np.vander(np.linspace(-1, 1, 100), 3)
    noise = series.data - series.data @ (trends @ np.linalg.pinv(trends))
    for axis in (0, 3):
        r = np.corrcoef(noise[white].ravel(), np.roll(noise, 1, axis)[white].ravel())[0, 1]
        assert 0.03 < r < 0.5


def test_events_follow_the_published_design(still):
    for session, sizes in (("01", [3, 9, 15]), ("02", [3, 9, 15]), ("03", [12, 24, 36])):
        first, second = (pd.read_csv(p, sep="\t") for p in files(still, f"ses-{session}*.tsv"))
        assert first.onset.tolist() == list(range(15, 285, 15)) and set(first.duration) == {15}
        assert sorted(first.disparity) == sorted(3 * (sizes + [-size for size in sizes]))
        assert (first.trial_type.str.startswith("near") == (first.disparity < 0)).all()
        assert first.disparity.tolist() != second.disparity.tolist()


def test_simulating_again_repeats_the_data_and_removes_only_its_own_files(tmp_path):
    tiny_study(tmp_path, volumes=6, non_steady_volumes=2)
    first = load(files(tmp_path, "_bold.nii.gz")[0]).data
    brightness = first.mean(axis=(0, 1, 2))
    assert (brightness > 1.1 * brightness[-1]).tolist() == [True] * 2 + [False] * 4
    mine = tmp_path / "sub-01" / "notes.txt"
    mine.write_text("mine")
    tiny_study(tmp_path, volumes=6, non_steady_volumes=2, runs=1, fieldmap="none")
    (run,) = files(tmp_path, "_bold.nii.gz")
    np.testing.assert_array_equal(load(run).data, first)
    assert mine.read_text() == "mine" and not list(tmp_path.rglob("fmap"))


def test_someone_elses_folder_is_refused(tmp_path):
    (tmp_path / "README").write_text("mine")
    with pytest.raises(StereoError, match="neither an empty folder"):
        tiny_study(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("runs", 0),
        ("runs", 1.5),
        ("volumes", 101),
        ("noise", float("nan")),
        ("matrix", (32, 32)),
        ("matrix", (8, 8, 8)),
        ("phase_encoding", "y-"),
        ("anatomy", "no"),
        ("seed", -1),
    ],
)
def test_bad_options_are_named_before_anything_is_written(tmp_path, name, value):
    with pytest.raises(StereoError, match=name) as caught:
        tiny_study(tmp_path, **{name: value})
    assert caught.value.problem.code == ExitCode.USAGE and not list(tmp_path.iterdir())


def test_an_unknown_study_is_named(tmp_path):
    with pytest.raises(StereoError, match="colour"):
        simulate("colour", tmp_path, DisparityOptions())


def test_options_import_without_numpy():
    code = "import sys, bids_stereo.simulate.options; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
