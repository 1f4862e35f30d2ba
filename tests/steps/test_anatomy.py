import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import binary_erosion
from scipy.spatial.transform import Rotation

from bids_stereo.io.images import read_volume, write_image
from bids_stereo.io.sections import read_section
from bids_stereo.simulate.truth import Truth
from bids_stereo.steps.anatomy import prepare_anatomy
from bids_stereo.steps.anatomy_scan import Findings, read_scan
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.io.plan.test_anatomy import planned
from tests.simulate.studies import files, tiny_study

SMALL = {"runs": 1, "volumes": 1, "fieldmap": "none", "voxel_mm": 1.0, "surfaces": False}
GREY, WHITE = 4, 5


def simulated(kind, **changes):
    @pytest.fixture(scope="module")
    def study(tmp_path_factory):
        return tiny_study(tmp_path_factory.mktemp(kind), anatomy_kind=kind, **SMALL, **changes)

    return study


plain, single, alone = simulated("T1w"), simulated("MP2RAGE"), simulated("UNIT1")
multi = simulated("MP2RAGEME", b1_error=0.3)


def prepare(study, tmp_path):
    work = Workspace(tmp_path / "work" / "step", study)
    prepared = prepare_anatomy(work, plan=planned(study)[0])
    staged = {re.sub(r".*(ses-01|run-1)_", "", n): p for n, p in staged_files(work.root).items()}
    maps = {n[:-7]: read_volume(path).data for n, path in staged.items() if n.endswith(".gz")}
    section = read_section(staged["desc-anatomy_section.json"])
    t1w = read_volume(prepared.t1w).data
    return SimpleNamespace(maps=maps, t1w=t1w, warnings=" ".join(section.warnings))


def copied(study, tmp_path):
    return shutil.copytree(study, tmp_path / "bids")


def errors(study, found, name):
    """Relative errors in the pure voxels of grey and of white matter."""
    true, tissues = (Truth(study).volume(n).data for n in (name, "tissues"))
    return [(found.maps[name] / true - 1)[(tissues == t) & (true > 0)] for t in (GREY, WHITE)]


def assert_recovered(study, found, name):
    for error in errors(study, found, name):
        print(f"{name}: bias {error.mean():+.2%}, median error {np.median(abs(error)):.2%}")
        assert abs(error.mean()) < 0.005 and np.median(abs(error)) < 0.02


def assert_clean(study, found):
    tissues = Truth(study).volume("tissues").data
    brain = np.isin(tissues, (GREY, WHITE))
    np.testing.assert_allclose(found.t1w[brain], (found.maps["UNIT1"][brain] + 0.5) * 4095, 0, 0.01)
    assert (found.t1w[tissues == 0] > 0).mean() < 0.05


def test_t1_from_magnitude_and_phase(single, tmp_path):
    found = prepare(single, tmp_path)
    assert_recovered(single, found, "T1map")
    assert_clean(single, found)
    assert found.warnings == ""


def test_multi_echo_with_a_b1_map(multi, tmp_path):
    found, truth = prepare(multi, tmp_path), Truth(multi)
    assert_recovered(multi, found, "T1map")
    assert_recovered(multi, found, "R2starmap")
    white = binary_erosion(truth.volume("tissues").data == WHITE)
    assert found.t1w[white].std() < 0.5 * 4095 * found.maps["UNIT1"][white].std()
    for name in ("dura", "sinus"):
        share = found.maps[f"desc-{name}_mask"][truth.volume(name).data > 0.7].mean()
        print(f"{name}: {share:.0%} found")
        assert share > 0.6
    lost = found.maps["desc-notbrain_mask"][truth.volume("tissues").data == GREY].mean()
    print(f"grey matter masked: {lost:.2%}")
    assert lost < 0.005


def test_a_b1_map_in_unknown_units_is_not_used(multi, tmp_path):
    study = copied(multi, tmp_path)
    (path,) = files(study, "TB1map.nii.gz")
    b1 = read_volume(path)
    write_image(path, b1.like(8 * b1.data), {})
    found = prepare(study, tmp_path)
    assert "not corrected for B1" in found.warnings
    assert np.median(abs(errors(study, found, "T1map")[0])) > 0.05


@pytest.mark.parametrize("suffix", ["UNIT1", "T1w"])
def test_a_unified_image_alone(alone, tmp_path, suffix):
    study = copied(alone, tmp_path)
    (path,) = files(study, "UNIT1.nii.gz")
    path.rename(path.with_name(path.name.replace("UNIT1", suffix)))
    found = prepare(study, tmp_path)
    assert_clean(study, found)
    assert set(found.maps) == {"UNIT1", "desc-preproc_T1w"}


def test_phases_that_disagree_give_way_to_the_scanners_image(single, alone, tmp_path):
    study = copied(single, tmp_path)
    (path,) = files(study, "inv-1_part-phase_MP2RAGE.nii.gz")
    phase = read_volume(path)
    write_image(path, phase.like((phase.data + 5096) % 8192 - 4096))
    found = prepare(study, tmp_path / "without")
    assert "not equal or opposed" in found.warnings and "T1map" not in found.maps
    shutil.copy(*files(alone, "UNIT1.nii.gz"), path.parent)
    assert_recovered(study, prepare(study, tmp_path), "T1map")


def test_a_plain_t1w_is_unchanged(plain, tmp_path):
    found = prepare(plain, tmp_path)
    assert np.array_equal(found.t1w, read_volume(*files(plain, "T1w.nii.gz")).data)
    assert (len(found.maps), found.warnings) == (1, "")


def misplaced(image):
    pose = np.eye(4)
    pose[:3] = np.c_[Rotation.from_rotvec([0.04, -0.03, 0.02]).as_matrix(), [2, -1, 1.5]]
    return image.moved(pose)


def test_repeats_are_aligned_and_unlike_ones_left_out(plain, tmp_path):
    study = copied(plain, tmp_path)
    (path,) = files(study, "T1w.nii.gz")
    true = read_volume(path)
    path.unlink()
    first, second = true.data + np.random.default_rng(0).normal(0, 40, (2, *true.data.shape))
    inverted = np.where(true.data > 60, 1300 - true.data, 0)
    repeats = true.like(first), misplaced(true.like(3 * second)), true.like(inverted)
    for number, image in enumerate(repeats, start=1):
        write_image(path.with_name(path.name.replace("T1w", f"run-{number}_T1w")), image)
    found = prepare(study, tmp_path)
    error = (found.t1w - true.data)[true.data > 400]
    assert np.sqrt((error**2).mean()) < 0.75 * 40
    assert "run-3" in found.warnings and "run-2" not in found.warnings


def test_two_protocols_pool_their_maps(single, multi, tmp_path):
    study = copied(single, tmp_path)
    for path in files(multi, "MP2RAGE.*"):
        copy = study / path.relative_to(multi).with_name(
            path.name.replace("ses-01", "ses-01_run-2")
        )
        if path.suffix == ".json":
            shutil.copy(path, copy)
        else:
            write_image(copy, misplaced(read_volume(path)))
    for path in files(study, "ses-01_inv*"):
        path.rename(path.with_name(path.name.replace("ses-01", "ses-01_run-1")))
    found = prepare(study, tmp_path)
    assert found.warnings == "" and "desc-sinus_mask" in found.maps
    assert all(np.median(abs(error)) < 0.03 for error in errors(study, found, "R2starmap"))


def test_the_anatomy_is_moved_into_the_world_of_a_masked_t1w(single, tmp_path):
    plan = planned(single)[0]
    plan = replace(plan, masks=False, scans=(replace(plan.scans[0], sequence=None),))
    own = read_scan(plan.scans[0], False, Findings())["t1w"]
    brain = np.isin(Truth(single).volume("tissues").data, (GREY, WHITE))
    shift = np.eye(4)
    shift[:3] = np.c_[Rotation.from_euler("xz", [2, -3], degrees=True).as_matrix(), [2, -1.5, 1]]
    noise = np.random.default_rng(0).normal(0, 0.1 * own.data[brain].std(), brain.shape)
    theirs = own.like(0.5 * (own.data + noise) * brain).moved(shift)
    plan = replace(plan, world=write_image(tmp_path / "theirs.nii", theirs))
    moved = read_volume(prepare_anatomy(Workspace(tmp_path / "a" / "step", single), plan=plan).t1w)
    apart_mm = np.linalg.norm(moved.grid.points(brain) - theirs.grid.points(brain), axis=1)
    assert apart_mm.max() < 0.2
