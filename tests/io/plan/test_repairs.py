import struct

import numpy as np
import pytest
from pydantic import ValidationError

from bids_stereo.core.errors import StereoError
from bids_stereo.io.derivatives import merge_plans
from bids_stereo.io.plan.model import SurfaceLabels
from bids_stereo.io.plan.table import write_plan
from bids_stereo.io.surfaces import read_labels
from bids_stereo.io.text import read_table
from tests.io.datasets import EVENTS, errors, warnings, write_nifti

LISTED = {"files": "*", "onsets_s": [0, 4, 30], "durations_s": [2] * 3, "trial_types": [*"abc"]}


def test_listed_events_never_replace_a_file(data):
    data.bold("sub-01_task-a_run-1", events=EVENTS)
    data.bold("sub-01_task-a_run-2")
    participant = data.participant({"events": [LISTED]})
    types = [run.events.columns["trial_type"] for run in participant.runs]
    assert types == [("near", "far"), ("a", "b")]
    assert "1 of the recipe's events start after" in warnings(participant)
    assert [file.name for file in participant.repairs[0].files] == [
        "sub-01_task-a_run-2_bold.nii.gz"
    ]
    in_ms = {**LISTED, "onsets_s": [2000, 4000, 8000]}
    assert "milliseconds" in errors(data.participant({"events": [in_ms]}))
    with pytest.raises(ValidationError, match="as many"):
        data.plan({"events": [{**LISTED, "durations_s": [1]}]})


def test_another_tasks_events_are_taken_only_if_asked_and_unique(data):
    data.bold("sub-01_task-a_run-1")
    other = data.text("sub-01/func/sub-01_task-b_run-01_events.tsv", EVENTS)
    plain = data.participant()
    assert plain.runs[0].events is None and "may be swapped" in warnings(plain)
    recipe = {"events": [{"files": "*", "other_task": True}]}
    mended = data.participant(recipe)
    assert mended.runs[0].events_file == other and "no run" not in warnings(mended)
    data.text("sub-01/func/sub-01_task-c_run-1_events.tsv", EVENTS)
    assert "could both be" in errors(data.participant(recipe))


def test_only_rules_that_are_not_optional_are_named_as_idle(data):
    data.bold()
    kinds = ("interleaved", "hand_made", "world", "note")
    assert len(data.plan({kind: [{"files": "x" + kind}] for kind in kinds}).problems) == 4
    assert not data.plan({kind: [{"files": "x", "optional": True}] for kind in kinds}).problems


def test_an_image_type_with_phase_is_named(data):
    data.bold()
    data.epi(ImageType=["ORIGINAL", "PRIMARY", "M", "P"])
    assert "may be interleaved" in warnings(data.participant())
    assert "may be interleaved" not in warnings(data.participant({"interleaved": [{"files": "*"}]}))


def test_a_world_must_be_one_image(data):
    data.bold()
    data.t1w()
    recipe = {"world": [{"files": "derivatives/x/sub-*/*.nii"}]}
    first = write_nifti(data.root / "derivatives/x/sub-01/a.nii")
    assert data.participant(recipe).anatomy.world == first
    write_nifti(first.with_name("b.nii"))
    assert "matches 2 images" in errors(data.participant(recipe))


def test_plans_without_the_repairs_column_are_kept(data, tmp_path):
    data.bold()
    out = tmp_path / "out"
    new = write_plan(data.plan(), out / "sub-01/log/plan.tsv")
    old = out / "sub-00/log/plan.tsv"
    old.parent.mkdir(parents=True)
    old.write_text("".join(row.rpartition("\t")[0] + "\n" for row in new.read_text().splitlines()))
    merge_plans(out)
    assert read_table(out / "plan.tsv").columns["repairs"] == (None, None)
    assert len(read_table(write_plan(data.plan(), old, keep=lambda _: True))) == 2


def test_a_patch_gives_its_vertices_with_those_of_its_border(tmp_path):
    path = tmp_path / "lh.V1.flat.patch.3d"
    rows = b"".join(struct.pack(">ifff", number, 1.5, -2, 0) for number in (1, -3, 6))
    path.write_bytes(struct.pack(">ii", -1, 3) + rows)
    labels = SurfaceLabels("L", path, "V1")
    assert np.flatnonzero(read_labels(labels, 6)["V1"]).tolist() == [0, 2, 5]
    with pytest.raises(StereoError, match="another mesh"):
        read_labels(labels, 5)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(StereoError, match="cut short"):
        read_labels(labels, 6)
