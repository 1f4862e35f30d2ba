import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds
from nipype.algorithms import confounds as peer
from scipy import signal

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.preproc.confounds import (
    MOTION_COLUMNS,
    carpet,
    confounds,
    count_non_steady,
    temporal_snr,
)
from bids_stereo.preproc.rigid import displacement_mm
from tests.preproc.waves import CENTER_MM, slab, wander

GRID, COUNT, TR_S, SKIP = slab((14, 12, 8)), 90, 2.5, 2
MASK = np.pad(np.ones((12, 10, 6), bool), 1)
ROW = np.indices(GRID.shape)[0]
TISSUES = {"csf": MASK & (ROW < 4), "white_matter": MASK & (ROW > 8)}
POSES = wander(COUNT, 0.5)


def white(seed=0):
    return 500 + 5 * np.random.default_rng(seed).normal(size=(*GRID.shape, COUNT))


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(1)
    sources = signal.lfilter([1], [1, -0.5], rng.normal(size=(6, COUNT)))
    data = white() + 2 * rng.normal(size=(*GRID.shape, 6)) @ sources + np.linspace(0, 4, COUNT)
    data[..., :SKIP] *= [1.3, 1.1]
    return Volume(data.astype(np.float32), GRID.affine)


@pytest.fixture(scope="module")
def table(series):
    return confounds(series, MASK, POSES, TR_S, SKIP, TISSUES)


@pytest.fixture
def files(series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.save(nib.Nifti1Image(series.data, GRID.affine), "bold.nii")
    for name, mask in {"mask": MASK, "both": TISSUES["csf"] | TISSUES["white_matter"]}.items():
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), GRID.affine), f"{name}.nii")


def starting(table, prefix):
    return np.array([values for name, values in table.columns.items() if name.startswith(prefix)]).T


@pytest.mark.usefixtures("files")
def test_dvars_agrees_with_nipype(table, monkeypatch):
    # Nipype takes this from nitime, which is not a dependency: Yule-Walker of order one.
    monkeypatch.setattr(peer, "_AR_est_YW", lambda x, order: np.array([x[1:] @ x[:-1] / (x @ x)]))
    standardised, plain, _ = peer.compute_dvars("bold.nii", "mask.nii", remove_zerovariance=True)
    np.testing.assert_allclose(table.columns["dvars"], [np.nan, *plain], rtol=1e-4)
    np.testing.assert_allclose(table.columns["std_dvars"], [np.nan, *standardised], rtol=1e-4)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("prefix", "interface", "mask"), [("t", peer.TCompCor, "mask"), ("a", peer.ACompCor, "both")]
)
def test_compcor_and_cosines_agree_with_nipype(table, prefix, interface, mask):
    outputs = (
        interface(
            realigned_file="bold.nii",
            mask_files=[f"{mask}.nii"],
            pre_filter="cosine",
            repetition_time=TR_S,
            variance_threshold=0.5,
            ignore_initial_volumes=SKIP,
            save_pre_filter=True,
            save_metadata=True,
        )
        .run()
        .outputs
    )
    expected = pd.read_table(outputs.components_file).to_numpy()
    ours = starting(table, f"{prefix}_comp_cor")
    np.testing.assert_allclose(ours * np.sign(np.sum(ours * expected, 0)), expected, atol=1e-4)
    about, first = table.sidecar[f"{prefix}_comp_cor_00"], pd.read_table(outputs.metadata_file)
    assert about["SingularValue"] == pytest.approx(first.singular_value[0], rel=1e-4)
    assert about["VarianceExplained"] == pytest.approx(first.variance_explained[0], rel=1e-4)
    basis = pd.read_table(outputs.pre_filter_file)
    np.testing.assert_allclose(starting(table, "cosine"), basis.filter(like="Cosine"), atol=1e-8)
    assert np.array_equal(starting(table, "non_steady"), basis.filter(like="NonSteady"))


@pytest.mark.usefixtures("files")
def test_framewise_displacement_agrees_with_nipype_and_flags_the_jump(table):
    np.savetxt("motion.txt", np.column_stack([table.columns[name] for name in MOTION_COLUMNS]))
    result = peer.FramewiseDisplacement(in_file="motion.txt", parameter_source="SPM").run()
    expected = [np.nan, *np.loadtxt(result.outputs.out_file, skiprows=1)]
    np.testing.assert_allclose(table.columns["framewise_displacement"], expected)
    flagged = starting(table, "motion_outlier").argmax(axis=0).tolist()
    assert flagged == [*np.flatnonzero(table.columns["std_dvars"] > 1.5), COUNT // 2]


def test_rmsd_is_the_displacement_within_a_ball_of_80_mm(table):
    offsets = 4.0 * (np.argwhere(np.ones((41, 41, 41))) - 20)
    ball = CENTER_MM + offsets[np.linalg.norm(offsets, axis=1) <= 80]
    expected = displacement_mm(POSES[44], POSES[45], ball)
    assert table.columns["rmsd"][45] == pytest.approx(expected, rel=0.005)


@pytest.mark.usefixtures("files")
def test_non_steady_volumes(series):
    found = peer.NonSteadyStateDetector(in_file="bold.nii").run().outputs.n_volumes_to_discard
    assert count_non_steady(series) == found == SKIP
    assert count_non_steady(series.like(white())) == 0
    assert count_non_steady(series.like(white() + 10 * (np.arange(COUNT) > 5))) == 0
    assert count_non_steady(series.like(np.ones((4, 4, 4, 9)))) == 0


@pytest.mark.parametrize("compcor", ["temporal_anat_combined", "anat_separated"])
def test_nilearn_loads_every_strategy(table, tmp_path, compcor):
    stem = f"{tmp_path}/sub-01_task-a_desc-"
    nib.save(nib.Nifti1Image(np.zeros((2, 2, 2, 2)), np.eye(4)), f"{stem}preproc_bold.nii.gz")
    frame = pd.DataFrame(table.columns)
    frame.to_csv(f"{stem}confounds_timeseries.tsv", sep="\t", na_rep="n/a", index=False)
    (tmp_path / "sub-01_task-a_desc-confounds_timeseries.json").write_text(
        json.dumps(table.sidecar)
    )
    loaded, kept = load_confounds(
        f"{stem}preproc_bold.nii.gz",
        strategy=("motion", "high_pass", "wm_csf", "global_signal", "compcor", "scrub"),
        motion="full",
        wm_csf="full",
        global_signal="full",
        compcor=compcor,
        fd_threshold=0.5,
        std_dvars_threshold=1.5,
    )
    first = "a_comp_cor_00" if "combined" in compcor else "w_comp_cor_00"
    assert {"rot_z_derivative1_power2", "cosine00", "csf_power2", first} <= set(loaded)
    assert sorted(set(range(COUNT)) - set(kept)) == [
        0,
        *starting(table, "motion_outlier").argmax(0),
    ]


def test_white_noise_has_no_outliers_and_no_motion_columns():
    columns = confounds(Volume(white(), GRID.affine), MASK, None, TR_S, 0).columns
    assert np.nanmean(columns["std_dvars"]) == pytest.approx(1, abs=0.03)
    assert not [name for name in columns if "outlier" in name or name in ("rmsd", "trans_x", "csf")]


def test_a_voxel_that_leaves_the_slab_is_left_out_of_everything(series):
    gappy, smaller = series.like(series.data.copy()), MASK.copy()
    gappy.data[:, :, 1, 40:] = np.nan
    smaller[:, :, 1] = False
    found = confounds(gappy, MASK, None, TR_S, SKIP).columns
    for name, values in confounds(series, smaller, None, TR_S, SKIP).columns.items():
        np.testing.assert_array_equal(found[name], values)


def test_temporal_snr_ignores_drift_and_skipped_volumes():
    data = white() * (1 + ROW[..., None])
    data += np.linspace(-100, 100, COUNT)
    data[..., 0] *= 2
    data[5, 6, 2] += 500 * 6
    snr = temporal_snr(Volume(data, GRID.affine), MASK, 1)
    assert np.array_equal(np.isfinite(snr), MASK)
    assert np.nanmedian(snr) == pytest.approx(100, rel=0.02)
    assert np.unravel_index(np.nanargmax(snr), GRID.shape) == (5, 6, 2)


def test_carpet_shows_a_spike_in_every_row():
    data = white()
    data[..., 30] += 60
    rows = carpet(Volume(data, GRID.affine), MASK, rows=50)
    assert rows.shape == (50, COUNT)
    assert np.allclose(rows.std(axis=1), 1)
    assert (rows.argmax(axis=1) == 30).all()


def test_unusable_input_is_refused(series):
    with pytest.raises(Unworkable, match="No voxel of the mask was measured"):
        confounds(series, MASK & False, None, TR_S, 0)
    with pytest.raises(Unworkable, match="steady state"):
        confounds(series, MASK, None, TR_S, COUNT - 2)
    with pytest.raises(Unworkable, match="motion estimates"):
        confounds(series, MASK, POSES[1:], TR_S, 0)
    with pytest.raises(Unworkable, match="changes over time"):
        confounds(series.like(np.ones_like(series.data)), MASK, None, TR_S, 0)
