import json
import re

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import gamma

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.simulate import odc, sweeps
from bids_stereo.simulate.columns import Columns
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.head import CortexPoints, make_head
from bids_stereo.simulate.options import OdcOptions
from bids_stereo.simulate.placement import plan_slab
from bids_stereo.simulate.truth import Truth
from tests.simulate.studies import files, load

SMALL = {"runs": 1, "matrix": (26, 30, 32), "voxel_mm": 1.0, "wavelength_mm": 4.0}
J0_FIRST_ZERO = 2.4048


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odc")
    simulate("odc", folder, OdcOptions(**SMALL, preprocessed=True, regions=True, prf_runs=1))
    return folder


@pytest.fixture(scope="module")
def head():
    return make_head(26, np.random.default_rng(3), odc.VERTEX_AREA_MM2)


def brain(head, **changes):
    options = OdcOptions(**changes)
    return odc.OdcStudy(options, head, plan_slab(options, head), np.random.default_rng(0))


@pytest.mark.parametrize("wavelength_mm", [2, 3, 4])
def test_the_wavelength_holds_on_the_folded_cortex(head, wavelength_mm):
    """A ring of frequencies has the autocorrelation J0; up to its first zero, chords will do."""
    study, mid = brain(head, wavelength_mm=wavelength_mm, blind_spot=False), []
    for mesh in head.hemispheres.values():
        mid.append(mesh.mid_mm[study.fields(mesh.mid_mm).area == 1])
    mid = np.vstack(mid)
    eye = study.maps(CortexPoints(mid, mid, np.zeros(len(mid))))["eye"].values
    a, b = KDTree(mid).query_pairs(0.46 * wavelength_mm, output_type="ndarray").T
    apart_mm = np.linalg.norm(mid[a] - mid[b], axis=1)
    near = apart_mm > 0.3 * wavelength_mm
    slope, start = np.polyfit(apart_mm[near], (eye[a] * eye[b])[near], 1)
    assert -start / slope * 2 * np.pi / J0_FIRST_ZERO == pytest.approx(wavelength_mm, rel=0.07)


def test_biased_columns_keep_their_wavelength_on_a_rolled_sheet():
    u, v = np.mgrid[:80, :80] * 0.4
    index = np.arange(6400).reshape(80, 80)[:-1, :-1].ravel()
    faces = np.vstack([np.add.outer(index, [0, 80, 1]), np.add.outer(index, [1, 80, 81])])
    rolled = np.column_stack([6 * np.cos(u / 6).ravel(), 6 * np.sin(u / 6).ravel(), v.ravel()])
    values = Columns(rolled, faces, u.ravel(), 3, 1, np.random.default_rng(0)).at(rolled)
    power = np.abs(np.fft.fft2(values.reshape(80, 80) * np.outer(*[np.hanning(80)] * 2))) ** 2
    across, along = np.meshgrid(*[np.fft.fftfreq(80, 0.4)] * 2, indexing="ij")
    assert 1 / np.average(np.hypot(across, along), weights=power) == pytest.approx(3, rel=0.07)
    assert np.sum(power * across**2) > 4 * np.sum(power * along**2)


@pytest.mark.parametrize(("hemi", "side"), [("L", 1), ("R", -1)])
def test_the_blind_spot_belongs_to_the_ipsilateral_eye(study, hemi, side):
    truth = Truth(study)
    eye, x, y, areas = (truth.vertices(hemi, name) for name in ("eye", "x", "y", "areas"))
    assert truth.blind_spot_deg(hemi).tolist() == [15 * side, -1.5]
    spot = (areas == 1) & (np.hypot(x - 15 * side, y + 1.5) < 2.5)
    assert spot.sum() > 10
    assert np.min(side * eye[spot]) > 0.9
    assert not eye[areas > 1].any()


def eye_effects(run):
    """Percent change (voxels, left and right), from the events file and SPM's response."""
    series, times_s = load(run).data, np.arange(0, 264, 0.1)
    boxes = np.zeros((2, len(times_s)))
    for line in run.with_name(run.name.replace("bold.nii.gz", "events.tsv")).open():
        onset, duration, eye = line.split()
        if eye != "eye":
            since_s = times_s - float(onset)
            boxes[("left", "right").index(eye)] += (since_s >= 0) & (since_s < float(duration))
    hrf = gamma.pdf(times_s[:320], 6) - gamma.pdf(times_s[:320], 16) / 6
    eyes = [np.convolve(box, hrf / hrf.sum())[: len(box) : 40] for box in boxes]
    design = np.column_stack([*eyes, np.ones(66), np.linspace(-1, 1, 66)])
    betas = series @ np.linalg.pinv(design).T
    return 100 * betas[..., :2] / betas[..., 2:3]


def test_the_runs_show_the_eyes_and_attention(study):
    runs, truth = files(study, "bold.nii.gz")[:2], Truth(study)
    attended, ignored = (eye_effects(run) for run in runs)
    grid = load(runs[0]).grid
    eye, depth = truth.on("eye", grid), truth.on("depth", grid)
    v1 = (truth.on("label-V1_mask", grid) > 0) & np.isfinite(eye)
    assert np.corrcoef(((attended + ignored) @ [1, -1])[v1], eye[v1])[0, 1] > 0.7
    gain = (attended - ignored).mean(axis=-1)
    assert gain[v1 & (depth > 0.7)].mean() > gain[v1 & (depth < 0.3)].mean() + 0.3


def test_the_bars_drive_the_true_fields(study):
    (run,), truth = files(study, "task-prf_run-01_bold.nii.gz"), Truth(study)
    bold, frames = load(run), load(study / "stimuli/task-prf_apertures.nii.gz").data[:, :, 0]
    x, y, sigma = (truth.on(name, bold.grid) for name in ("x", "y", "sigma"))
    chosen = (np.hypot(x, y) < 9) & (truth.on("areas", bold.grid) == 1)
    places = (np.arange(80) - 39.5) * 22.6 / 80
    gx, gy = (
        np.exp(-0.5 * ((places - c[chosen, None]) / sigma[chosen, None]) ** 2) for c in (x, y)
    )
    drive = np.einsum("nx,ny,xyt->nt", gx, gy, frames, optimize=True)
    lags_s = (np.arange(118) - np.arange(118)[:, None] - 0.5) * 2.7
    pairs = zip(drive @ gamma.pdf(lags_s, 6), bold.data[chosen], strict=True)
    assert np.median([np.corrcoef(*pair)[0, 1] for pair in pairs]) > 0.3
    top, bottom = frames[:, 60:].sum(axis=(0, 1)), frames[:, :20].sum(axis=(0, 1))
    assert top[:20].argmax() < bottom[:20].argmax()
    assert sweeps.design()[-1].onset_s + sweeps.SWEEP_S / sweeps.STEPS == 300


def test_the_profiles_are_flat_or_peaked_as_asked(study, head):
    profiles = Truth(study).profiles()
    assert profiles["eye"] == pytest.approx(2.0, abs=1e-3)
    assert profiles["eye_drained"][-1] == pytest.approx(5.0, abs=1e-3)
    assert np.all(np.diff(profiles["attention"]) > 0)
    foot = np.tile(head.hemispheres["L"].mid_mm[0], (11, 1))
    points = CortexPoints(foot, foot, np.linspace(0, 1, 11))
    response = brain(head, eye_depth=0.4, attention=0, wavelength_mm=6).response(0, points)
    assert response[:, 0].argmax() == 4
    assert np.array_equal(response[:, :2], response[:, 2:])


def test_the_published_layout_has_the_published_names_and_faults(tmp_path, public_data):
    source = public_data("ds002295-metadata")
    cheap = {"matrix": (12, 12, 6), "voxel_mm": 2.0, "volumes": 4, "signal": 0, "prf_runs": 1}
    simulate("odc", tmp_path, OdcOptions(**cheap, layout="ds002295", mimic="01,07", sessions=2))
    images = {line.split("\t")[0] for line in (source / "images.tsv").read_text().splitlines()}
    tree = source / "tree"
    real = images | {path.relative_to(tree).as_posix() for path in tree.rglob("*")}
    written = set((tmp_path / "derivatives/truth/files.txt").read_text().splitlines())
    ours = {name for name in written if not re.match("derivatives/(truth|manual)/", name)}
    assert ours <= real
    left_out = re.compile(r"ses-prf.*run-0[2-5]|sub-07.*run-(09|10)")
    raw = {name for name in real if re.match(r"sub-0[17]/.*\.", name) and not left_out.search(name)}
    assert raw <= ours
    for name in (name for name in raw if name.endswith(".json")):
        assert json.loads((tmp_path / name).read_text()) == json.loads((tree / name).read_text())
    events = next(name for name in raw if name.endswith(".tsv"))
    assert (tree / events).read_text().startswith((tmp_path / events).read_text())
    plain, mixed = (load(path).data for path in files(tmp_path, "acq-10_run-01_epi.nii"))
    assert (plain.shape[3], mixed.shape[3]) == (8, 16)
    assert np.abs(mixed[..., 1::2]).max() < 3.15 < 500 < mixed[..., ::2].max()


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"eye_depth": -0.5}, "eye_depth"),
        ({"mimic": "02"}, "--layout"),
        ({"layout": "ds002295", "mimic": "08"}, "01 to 07"),
        ({"layout": "ds002295", "preprocessed": True}, "preprocessed"),
    ],
)
def test_options_that_cannot_hold_are_refused(tmp_path, changes, word):
    with pytest.raises(StereoError, match=word) as caught:
        simulate("odc", tmp_path / "new", OdcOptions(**changes))
    assert caught.value.problem.code == ExitCode.USAGE
    assert not (tmp_path / "new").exists()
