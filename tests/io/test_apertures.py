import re
import tomllib
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from bids_stereo.core.errors import StereoError
from bids_stereo.io.apertures import AperturePlan, read_apertures
from bids_stereo.io.plan.table import write_plan
from bids_stereo.io.text import read_table
from bids_stereo.workflows.fingerprint import fingerprint
from tests.io.datasets import Dataset, dangle, errors, warnings

STANDARD = "stimuli/task-a_apertures.nii.gz"
SIDECAR = "stimuli/task-a_apertures.json"
UNITS = {"extent_deg": [16, 9], "frame_s": 2}
MATLAB = ["down", "right", "time"]
# A marker in the upper right that moves leftwards: (x, y, frames), a pixel a degree.
MOVIE = np.zeros((16, 9, 12), np.uint8)
MOVIE[15 - np.arange(12), 7, np.arange(12)] = 1
PICTURES = MOVIE.T[:, ::-1]  # (frames, rows from the top, columns)


@pytest.fixture
def data(tmp_path):
    data = Dataset(tmp_path / "bids")
    data.bold(volumes=12)
    data.json(SIDECAR, {"Extent": [16, 9], "FrameDuration": 2})
    return data


def nifti(data, array):
    nib.Nifti1Image(array, None).to_filename(data.root / STANDARD)


def planned(data, **entry):
    return data.participant({"stimulus": [{"files": "sub-*", **entry}]} if entry else None)


def read(data, **entry):
    participant = planned(data, **entry)
    assert not errors(participant)
    assert "apertures" not in warnings(participant)
    return read_apertures(participant.runs[0].apertures)


def centre(apertures, index):
    frame = apertures.frames[..., index]
    return np.array([apertures.x_deg @ frame.sum(1), apertures.y_deg @ frame.sum(0)]) / frame.sum()


def assert_marker(apertures):
    np.testing.assert_array_equal(apertures.frames, MOVIE)
    np.testing.assert_allclose(centre(apertures, 0), (7.5, 3))


def save_mat73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["images"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    ("stored", "entry"),
    [
        (MOVIE[:, :, None], {}),
        (MOVIE[::-1, :, None], {"flip_x": True}),
        (MOVIE[:, ::-1, None] * 255, {"flip_y": True, "scale": 255}),
        (PICTURES[:, :, None], {"axes": ["time", "down", "right"]}),
        (MOVIE[::-1], {"axes": ["left", "up", "time"]}),
    ],
)
def test_the_marker_survives_nifti_without_an_affine(data, stored, entry):
    nifti(data, stored)
    assert_marker(read(data, **entry))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npz", lambda path, array: np.savez_compressed(path, images=array > 0, tr=2)),
        ("a.mat", lambda path, array: savemat(path, {"images": array, "tr": 2})),
        ("a.mat", save_mat73),
    ],
)
def test_the_marker_survives_arrays(data, name, save):
    path = data.root / "stimuli" / name
    save(path, np.moveaxis(PICTURES, 0, 2))
    entry = {"source": f"stimuli/{name}", **UNITS}
    assert_marker(read(data, axes=MATLAB, **entry))
    path.write_bytes(path.read_bytes()[:20])
    assert "cannot be read" in errors(planned(data, axes=MATLAB, **entry))


@pytest.mark.parametrize(
    "pixels",
    [
        lambda mask: mask > 0,
        lambda mask: mask.astype(np.uint16) * 65535,
        lambda mask: np.dstack([mask * 255] * 3),
        lambda mask: np.dstack([np.full_like(mask, 255)] * 3 + [mask * 255]),
    ],
)
def test_the_marker_survives_png_frames_in_natural_order(data, pixels):
    for index, mask in enumerate(PICTURES):
        Image.fromarray(pixels(mask)).save(data.root / f"stimuli/f{index}.png")
    assert_marker(read(data, source="stimuli/f*.png", **UNITS))


def test_reduction_keeps_the_centre_and_the_area(tmp_path):
    movie = np.zeros((437, 246, 2), np.float32)
    movie[300:371, 20:75, 0] = 1
    np.save(tmp_path / "a.npy", movie)
    apertures = read_apertures(AperturePlan((tmp_path / "a.npy",), (43.7, 24.6), 1))
    assert apertures.frames.shape == (100, 56, 2)
    assert apertures.frames.mean() == pytest.approx(movie.mean(), rel=1e-4)
    np.testing.assert_allclose(centre(apertures, 0), (33.55 - 21.85, 4.75 - 12.3), atol=0.01)


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (MOVIE * 255, "scale = 255"),
        (MOVIE - 0.5, "not its contrast"),
        (np.where(MOVIE, np.nan, 0), "NaN"),
        (MOVIE * 0, "is blank"),
        (MOVIE * 0 + 1, "is the same"),
    ],
)
def test_bad_values_are_named(data, stored, words):
    nifti(data, stored[:, :, None])
    with pytest.raises(StereoError, match=words):
        read(data)


def test_objects_are_not_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", MOVIE.astype(object))
    with pytest.raises(StereoError, match="cannot be read"):
        read_apertures(AperturePlan((tmp_path / "a.npz",), (16, 9), 1))


def test_the_sidecar_has_no_defaults_and_the_cache_sees_it(data):
    nifti(data, MOVIE[:, :, None])
    before = fingerprint(planned(data).runs[0].apertures)
    data.json(SIDECAR, {"Extent": [9, 16], "FrameDuration": 2})
    swapped = planned(data)
    assert fingerprint(swapped.runs[0].apertures) != before
    assert "not square" in warnings(swapped)
    data.json(SIDECAR, {"Extent": [1920, 1080]})
    assert re.search(r"Extent is \[1920.*FrameDuration is missing.*frame_s", errors(planned(data)))
    assert_marker(read(data, **UNITS))
    override = {"files": STANDARD, "metadata": {"Extent": [32, 18], "FrameDuration": 2}}
    assert data.participant({"override": [override]}).runs[0].apertures.extent_deg == (32, 18)


@pytest.mark.parametrize(
    ("stored", "entry", "words"),
    [
        (MOVIE.T, {}, r"not \(x, y, 1, frames\).*axes"),
        (np.moveaxis(MOVIE, 2, 0)[:, :, None], {}, "time is stored first.*axes"),
        (MOVIE[:, :, None, :6], {}, "12 s shorter.*any_length"),
        (MOVIE[:, :, None], {"frame_s": 2000, "onset_s": 1}, "longer"),
        (MOVIE[:, :, None], {"skip_s": 24}, "No volume"),
        (MOVIE, {"axes": ["left", "right", "time"]}, "are not time"),
        (MOVIE, {"source": "stimuli/*.png"}, "matches no file"),
    ],
)
def test_the_dry_run_refuses(data, stored, entry, words):
    nifti(data, stored)
    assert re.search(words, errors(planned(data, **entry)))


def test_a_small_or_accepted_mismatch_is_a_warning_and_shifts_nothing(data):
    nifti(data, MOVIE[:, :, None, :10])
    participant = planned(data)
    assert re.search("4 s shorter.*taken as blank", warnings(participant))
    assert participant.runs[0].apertures.onset_s == 0
    assert read(data, onset_s=4).onset_s == 4
    assert "frames are not used" in warnings(planned(data, frame_s=4, any_length=True))


def test_what_the_recipe_leaves_open_is_named(data):
    np.savez(data.root / "stimuli/a.npz", one=MOVIE, two=MOVIE[::-1])
    entry = {"source": "stimuli/a.npz", **UNITS}
    assert "Set key" in errors(planned(data, **entry))
    assert "Set axes" in errors(planned(data, key="two", **entry))
    assert_marker(read(data, key="two", axes=["left", "up", "time"], **entry))
    assert "matches no BOLD run" in warnings(planned(data, files="task-a", flip_x=True))
    assert "has no apertures" in warnings(planned(data, flip_x=True))
    dangle(data.root / STANDARD)
    assert "datalad get" in errors(planned(data))


def documented(data, word, volumes, tr_s):
    page = (Path(__file__).parents[2] / "docs/apertures.md").read_text()
    (text,) = (text for text in re.findall(r"(?s)```toml(.*?)```", page) if word in text)
    data.bold("sub-01_task-prf", volumes, RepetitionTime=tr_s)
    plan = data.plan(tomllib.loads(text), tasks=("prf",))
    assert not errors(plan.participants[0])
    assert "apertures" not in warnings(plan.participants[0])
    return plan, plan.participants[0].runs[0].apertures


def test_the_documented_bars_follow_the_published_table(data, tmp_path):
    plan, bars = documented(data, "stimulus.bars", 118, 2.7)
    table = read_table(write_plan(plan, tmp_path / "plan.tsv"))
    assert list(table.columns["aperture"]) == ["generated bars"]
    assert bars.skip_s == 24
    apertures = read_apertures(bars)
    for onset_s, way in {24: (0, -1), 54: (1, -1), 96: (0, 1), 168: (-1, 0), 270: (1, 1)}.items():
        early, late = (centre(apertures, round((onset_s + s) / 0.3)) for s in (9, 21))
        expected = np.array(way) / np.hypot(*way) * (22.6 + 2.825) * 12 / 30
        np.testing.assert_allclose(late - early, expected, atol=0.1)
        np.testing.assert_allclose(late + early, 0, atol=0.3)
    assert not apertures.frames[..., 280:320].any()
    assert apertures.frames[..., 130].mean() * 22.6**2 == pytest.approx(22.6 * 2.825, rel=0.01)
    assert apertures.radius_deg == pytest.approx(11.3, abs=0.05)


def test_the_documented_wedge_turns_clockwise_and_the_ring_expands(data):
    apertures = read_apertures(documented(data, "stimulus.wedge", 168, 2.488)[1])
    angles = [np.degrees(np.arctan2(*centre(apertures, index)[::-1])) for index in (0, 1, 9, 18)]
    np.testing.assert_allclose(angles, (90, 70, -90, 90), atol=0.2)
    areas = apertures.frames.mean(axis=(0, 1)) * 100
    assert areas[1] == pytest.approx(np.pi * (25 - 0.25) / 8, rel=0.01)
    assert not areas[72:84].any()
    radii = 0.5 + 4.5 * (np.arange(3, 15) + 0.5) / 18
    np.testing.assert_allclose(areas[87:99], 2 * np.pi * radii, rtol=0.01)
