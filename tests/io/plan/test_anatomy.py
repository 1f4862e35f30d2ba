import shutil

import numpy as np
import pytest

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.plan.anatomy import plan_anatomy
from bids_stereo.io.plan.index import Index
from bids_stereo.io.plan.selection import Filters
from bids_stereo.io.text import read_table
from tests.io.datasets import write_nifti
from tests.io.plan.test_real_trees import unpack

KEYS = {"RepetitionTimeExcitation": 0.0062, "RepetitionTimePreparation": 5.5, "NumberShots": 159}


def mp2rage(data, name="sub-01", parts=("mag", "phase"), **changes):
    for number, time_s, flip_deg in ((1, 0.8, 7), (2, 2.7, 5)):
        sidecar = KEYS | {"InversionTime": time_s, "FlipAngle": flip_deg} | changes
        for part in parts:
            data.image("anat", f"{name}_inv-{number}_part-{part}_MP2RAGE", **sidecar)


def planned(root, label="01", **settings):
    index = Index(root, [label], Recipe.model_validate({"anatomy": settings}))
    plan, problems = plan_anatomy(index, label, Filters({}), None, True)
    return plan, "\n".join(map(str, problems))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"NumberShots": None, "RepetitionTimeExcitation": None}, "is missing; NumberShots is"),
        ({"NumberShots": [1, 2, 3]}, "NumberShots is [1, 2, 3]"),
        ({"InversionTime": 800}, "InversionTime is 800"),
        ({"NumberShots": 400}, "do not follow each other"),
    ],
)
def test_a_faulty_sequence_costs_only_the_t1_map(data, changes, named):
    mp2rage(data, **changes)
    plan, told = planned(data.root)
    assert plan.scans[0].complex_pairs and plan.scans[0].sequence is None
    assert named in told and "T1 map is skipped" in told


def test_magnitudes_alone_name_what_is_missing(data):
    mp2rage(data, parts=["mag"])
    plan, told = planned(data.root)
    assert plan is None and "no UNIT1, and no inv-1_part-phase, inv-2_part-phase" in told


def test_files_of_one_scan_share_a_grid(data):
    mp2rage(data)
    data.image("anat", "sub-01_inv-2_part-phase_MP2RAGE", affine=np.eye(4))
    plan, told = planned(data.root)
    assert plan is None and "not on the grid" in told


def test_only_like_scans_are_averaged(data):
    for name in ("run-1", "run-2", "run-3_echo-1", "run-3_echo-2", "run-4_rec-norm"):
        data.t1w(f"sub-01_{name}")
    data.t1w("sub-01_run-5", affine=np.eye(4))
    plan, told = planned(data.root)
    assert len(plan.scans) == 3 and "differ in rec" in told and "voxel sizes" in told
    assert len(planned(data.root, average=False)[0].scans) == 1
    mp2rage(data, "sub-01_run-2")
    (scan,) = planned(data.root)[0].scans
    assert not any(file.name.endswith("T1w.nii.gz") for file in scan.files)


def test_the_b1_map_must_be_unambiguous(data):
    mp2rage(data)
    data.image("fmap", "sub-01_run-1_TB1map", Units="degree")
    assert "Units are 'degree'" in planned(data.root)[1]
    assert planned(data.root, b1_nominal=80)[0].scans[0].transmit.nominal == 80
    data.image("fmap", "sub-01_run-2_TB1map")
    assert "2 of the participant's B1 maps" in planned(data.root)[1]
    target = "bids::sub-01/anat/sub-01_inv-1_part-mag_MP2RAGE.nii.gz"
    meant = data.image("fmap", "sub-01_run-3_TB1map", IntendedFor=target)
    assert planned(data.root)[0].scans[0].transmit.file == meant


@pytest.mark.parametrize(("name", "echoes"), [("qmri_mp2rage", 0), ("qmri_mp2rageme", 4)])
def test_the_bids_examples(public_data, tmp_path, name, echoes):
    plan, told = planned(unpack(public_data, tmp_path, name, "1", 1).root, "1")
    (scan,) = plan.scans
    assert (told, plan.entities, len(scan.echoes)) == ("", {"sub": "1"}, echoes)
    assert scan.sequence and bool(scan.transmit) == bool(echoes)


def test_the_legacy_names_of_ds002295(public_data, tmp_path):
    source = public_data("ds002295-metadata")
    for path in (source / "tree").glob("sub-*/*/anat/*.json"):
        copy = tmp_path / path.relative_to(source / "tree")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    for name in read_table(source / "images.tsv").columns["path"]:
        if name.startswith("sub-") and "/anat/" in name and ".nii" in name:
            write_nifti(tmp_path / name)
    for number in range(1, 8):
        plan, told = planned(tmp_path, f"{number:02d}")
        assert [len(scan.echoes) for scan in plan.scans] == [4, 0]
        assert ["legacy names" in line for line in told.splitlines()] == [True, True]
        assert all(scan.sequence and scan.complex_pairs for scan in plan.scans)
