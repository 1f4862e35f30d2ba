"""From the anatomy to depth, through the command."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_stereo.core.space import Grid
from bids_stereo.simulate.truth import Truth
from tests.end_to_end.command import QUICK, image, one, results, run, steps_run

pytestmark = pytest.mark.slow
SIZE = ("--sessions", 1, "--runs", 2, "--matrix", 56, 56, 20, "--voxel-mm", 0.8)


@pytest.fixture(scope="module", params=[0.25, 0.7])
def layered(request, tmp_path_factory):
    """A response at one depth of a folded cortex, moved and distorted."""
    root = tmp_path_factory.mktemp("layered")
    bids, out = root / "raw", root / "out"
    run(
        "simulate",
        "disparity",
        bids,
        *SIZE,
        "--active-depth",
        request.param,
        "--veins",
        0,
        "--signal",
        4,
    )
    (bids / "code").mkdir()
    (bids / "code/bids_stereo.toml").write_text(QUICK)
    run(bids, out, "participant")
    return bids, out, request.param


def test_the_profile_peaks_at_the_simulated_depth(layered):
    _, out, depth = layered
    rows = results(out).query("analysis == 'profile' and condition == 'all conditions'")
    active, quiet = (rows[rows.roi == name].set_index("depth").value for name in ("V3A", "control"))
    print(f"simulated at {depth}, peak at {active.idxmax()}")
    assert active.idxmax() == pytest.approx(depth, abs=0.1)
    assert quiet.abs().max() < 0.15 * active.max()


def test_the_surface_maps_and_series_peak_there_too(layered):
    _, out, depth = layered
    file = one(out, "*hemi-L_space-fsnative_contrast-allConditions_stat-effect_statmap.func.gii")
    depths = json.loads(file.with_name(file.name.replace(".func.gii", ".json")).read_text())[
        "Depths"
    ]
    region = image(out, "*hemi-L_label-V3A_mask.label.gii").agg_data() > 0
    means = [np.nanmean(values.data[region]) for values in nib.load(file).darrays]
    assert depths[np.argmax(means)] == pytest.approx(depth, abs=0.1)
    series = image(out, "*run-01_hemi-L_space-fsnative_desc-depth50_bold.func.gii")
    assert np.shape([values.data for values in series.darrays]) == (100, len(region))


def test_each_voxels_depth_is_the_true_one(layered):
    bids, out, _ = layered
    for pattern in ("anat/*_desc-equivol_depth.nii.gz", "func/*_desc-equivol_depth.nii.gz"):
        found = image(out, pattern)
        true = Truth(bids).on("depth", Grid(found.shape, found.affine))
        assert np.nanmean(np.abs(found.get_fdata() - true)) < 0.05
    assert "in doubt" not in (out / "sub-01.html").read_text()


@pytest.mark.parametrize("layered", [0.7], indirect=True)
def test_an_edited_region_redoes_only_what_depends_on_it(layered):
    bids, out, _ = layered
    file = one(bids, "*_label-V3A_mask.nii.gz")
    mask = nib.load(file)
    edited = np.asarray(mask.dataobj).copy()
    edited[: len(edited) // 2] = 0
    nib.Nifti1Image(edited, mask.affine).to_filename(file)
    before, content = (
        image(out, "func/*_label-V3A_mask.nii.gz").get_fdata().sum(),
        file.read_bytes(),
    )
    run(bids, out, "participant")
    redone = {step.split("_ses-")[0] for step in steps_run(out)}
    assert {"trace_regions", "place_regions", "profile_task", "decode_disparity"} <= redone
    upstream = (
        "prepare",
        "import",
        "layer",
        "estimate",
        "field",
        "place_field",
        "register",
        "align",
    )
    upstream += ("define", "resample", "assess", "sample", "fit_run", "fit_task", "map_task")
    assert not [step for step in redone if step.startswith(upstream)]
    assert image(out, "func/*_label-V3A_mask.nii.gz").get_fdata().sum() < 0.7 * before
    assert file.read_bytes() == content


TINY = ("--sessions", 1, "--runs", 1, "--volumes", 30, "--matrix", 36, 36, 14, "--voxel-mm", 1.2)


def test_surfaces_of_another_brain_are_named_and_the_rest_runs(tmp_path):
    bids, out = tmp_path / "raw", tmp_path / "out"
    run("simulate", "disparity", bids, *TINY, "--participants", 2, "--preprocessed")
    subjects = bids / "derivatives/freesurfer"
    shutil.copytree(subjects / "sub-02", subjects / "sub-01", dirs_exist_ok=True)
    said = run(bids, out, "participant", "--participant-label", "01", "--preprocessed").stderr
    assert "lh.white" in said
    assert not list(out.glob("sub-01/**/*_depth.nii.gz"))
    assert list(out.glob("sub-01/**/*_stat-z_statmap.nii.gz"))


def test_a_rim_gives_depth_without_any_anatomy(tmp_path):
    bids, out = tmp_path / "raw", tmp_path / "out"
    run("simulate", "disparity", bids, *TINY, "--preprocessed", "--no-anatomy")
    tissues = Truth(bids).volume("tissues")
    rim = np.array([0, 0, 0, 1, 3, 2, 1], np.uint8)[tissues.data]
    manual = bids / "derivatives/manual/sub-01"
    nib.Nifti1Image(rim, tissues.affine).to_filename(manual / "sub-01_desc-rim_dseg.nii.gz")
    run(bids, out, "participant", "--preprocessed")
    found = image(out, "*_desc-equivol_depth.nii.gz")
    true = Truth(bids).on("depth", Grid(found.shape, found.affine))
    assert np.nanmean(np.abs(found.get_fdata() - true)) < 0.12
    assert results(out).analysis.eq("profile").any()


def test_builtin_surfaces_obey_a_hand_made_correction(tmp_path):
    bids, out = tmp_path / "raw", tmp_path / "out"
    run(
        "simulate", "disparity", bids, "--sessions", 1, "--runs", 1, "--volumes", 5, "--no-surfaces"
    )
    run(bids, out, "participant", "--anat-only")
    found = image(out, "*_desc-equivol_depth.nii.gz")
    grey = np.isfinite(found.get_fdata())
    true = np.isfinite(Truth(bids).on("depth", Grid(found.shape, found.affine)))
    assert 2 * (grey & true).sum() / (grey.sum() + true.sum()) > 0.8

    outside = np.zeros(found.shape, np.uint8)
    outside[:, : np.nonzero(grey)[1].min() + 4] = 1
    file = bids / "derivatives/manual/sub-01/sub-01_desc-outside_mask.nii.gz"
    nib.Nifti1Image(outside, found.affine).to_filename(file)
    run(bids, out, "participant", "--anat-only")
    assert not any(
        step.startswith(("prepare_anatomy", "segment_anatomy")) for step in steps_run(out)
    )
    left = np.isfinite(image(out, "*_desc-equivol_depth.nii.gz").get_fdata())
    assert left[outside > 0].sum() < 0.2 * grey[outside > 0].sum()
