"""How data sets are laid out, and what users expect of a BIDS App.

Tested elsewhere:

- in tests/io/plan/test_build.py: macOS's clutter and dangling links that are not needed
  (test_clutter_and_other_participants_change_nothing); all needed links at once
  (test_every_needed_dangling_link_is_listed); the anatomy in another session
  (test_a_filter_never_drops_the_anatomy); the order and spelling of runs
  (test_runs_are_ordered_by_number_and_keep_their_spelling_and_events); inheritance
  (test_inheritance_agrees_with_pybids);
- .nii beside .nii.gz: test_two_files_of_one_run_are_refused in tests/io/plan/test_runs.py;
- an output folder among the inputs: test_the_input_is_not_an_output_folder in
  tests/io/test_derivatives.py.
"""

import errno
import json
import os
import re
from pathlib import Path

import pytest
from bids import BIDSLayout

from bids_stereo.io.names import ENTITY_ORDER, parse_entities
from tests.end_to_end.command import run, table
from tests.io.datasets import EVENTS, Dataset, dangle, errors, warnings


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path / "bids")


def dry_run(data, *words, code=0):
    return run(data.root, data.root.parent / "out", "participant", "--dry-run", *words, code=code)


def planned(data):
    return list(table(data.root.parent / "out" / "plan.tsv").bold)


def close(monkeypatch, folder):
    """File modes do not stop root, who runs the tests in a container."""
    scandir = os.scandir

    def guarded(path="."):
        if str(path) == str(folder):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)


def test_clutter_changes_nothing_in_any_folder(data):
    data.bold(events=EVENTS)
    data.t1w()
    data.pair()
    Dataset(data.root / "derivatives/fmriprep").t1w("sub-01_desc-preproc")
    Dataset(data.root / "derivatives/manual").image("anat", "sub-01_label-V1_mask")
    options = {"derivatives": (data.root / "derivatives/fmriprep",)}
    clean = repr(data.plan(**options))
    for path in list(data.root.rglob("*")):
        data.text(path.with_name(f"._{path.name}"), b"\0\5")
        data.text(path.with_name(".DS_Store"), b"\0\5")
    for folder in (".git/annex", "sourcedata", "sub-01/sourcedata", "sub-01/.git"):
        dangle(data.root / folder / "func" / "sub-01_task-b_bold.nii.gz")
    assert repr(data.plan(**options)) == clean


def test_needed_links_exit_66_and_are_all_named(data):
    needed = [dangle(data.bold(f"sub-01_task-a_run-{n}")) for n in (1, 2)] + [dangle(data.t1w())]
    said = dry_run(data, code=66).stderr
    assert all(word in said for word in ("datalad get", *(path.name for path in needed)))


def test_one_session_finds_reused_anatomy_directly_under_the_participant(data, tmp_path):
    for session in (1, 2):
        data.bold(f"sub-01_ses-{session}_task-a")
    made = Dataset(tmp_path / "smriprep")
    t1w = made.t1w("sub-01_desc-preproc")
    assert t1w.name in dry_run(data, "--session-label", "2", "--derivatives", made.root).stdout
    assert planned(data) == ["sub-01/ses-2/func/sub-01_ses-2_task-a_bold.nii.gz"]


def test_link_loops_end_and_add_no_runs(data):
    func = data.bold().parent
    clean = repr(data.plan())
    for name, target in {"here": ".", "up": "..", "top": "../../..", "self": "self"}.items():
        (func / name).symlink_to(target)
    assert repr(data.plan()) == clean


def test_linked_folders_are_followed(data, tmp_path):
    bold = data.bold()
    for number, folder in enumerate((bold.parent, bold.parents[1])):
        folder.symlink_to(folder.rename(tmp_path / f"disk{number}"))
        assert [each.series.file for each in data.participant().runs] == [bold]


@pytest.mark.parametrize("folder", ["", "ses-1", "ses-1/func", "ses-1/anat", "ses-1/fmap"])
def test_a_folder_that_cannot_be_read_is_named(data, monkeypatch, folder):
    data.bold("sub-01_ses-1_task-a")
    data.t1w("sub-01_ses-1")
    data.pair("sub-01_ses-1")
    close(monkeypatch, data.root / "sub-01" / folder)
    said = dry_run(data, "--session-label", "1", "--task-id", "a", code=66).stderr
    assert re.search(r"cannot be listed \(Permission denied\)", " ".join(said.split()))


def test_a_closed_folder_that_is_not_needed_stops_nothing(data, monkeypatch):
    data.bold("sub-01_ses-1_task-a")
    close(monkeypatch, data.bold("sub-01_ses-2_task-a").parent)
    close(monkeypatch, data.image("dwi", "sub-01_ses-1_dwi").parent)
    assert errors(data.participant(sessions=("1",))) == ""
    assert errors(data.participant({"exclude": [{"files": "sub-01/ses-2"}]})) == ""
    assert "ses-2/func" in errors(data.participant())


def test_a_dangling_folder_is_not_taken_for_an_empty_one(data):
    data.bold()
    dangle(data.root / "sub-01" / "fmap")
    dangle(data.root / "sub-02")
    assert "fmap: The link to this folder points to nothing" in errors(data.participant())
    assert [problem.file for problem in data.plan().problems] == [str(data.root / "sub-02")]


def test_labels_that_begin_alike_share_nothing(data):
    for label, tr_s in (("1", 1.0), ("10", 2.0), ("1a", 3.0)):
        data.bold(f"sub-{label}_ses-{label}_task-{label}", RepetitionTime=None)
        data.json(f"task-{label}_bold.json", {"RepetitionTime": tr_s})
    data.t1w("sub-10")
    data.text("task-10_events.tsv", EVENTS)
    data.text("derivatives/freesurfer/sub-10_ses-10/surf/lh.white", "content")
    participant = data.participant(participants=("1",), sessions=("1",), tasks=("1",))
    (only,) = participant.runs
    assert (only.series.tr_s, only.events, participant.anatomy) == (1, None, None)
    assert "FreeSurfer" not in warnings(participant)


def test_labels_that_differ_in_case_are_kept_apart_and_named(data):
    for name in ("sub-a_task-rest", "sub-a_task-Rest", "sub-A_task-rest"):
        data.bold(name)
    if len(list(data.root.glob("sub-*"))) == 1:
        pytest.skip("this disk ignores case")
    plan = data.plan(participants=("a",))
    assert "sub-A and sub-a differ only in letter case" in plan.problems[0].cause
    assert "task-Rest and task-rest" in warnings(plan.participants[0])
    assert len(plan.participants[0].grids[0].tasks) == 2


def test_participants_are_selected_by_label_or_all(data):
    for label in ("01", "02", "03"):
        data.bold(f"sub-{label}_task-a")
    for words, labels in (((), "123"), (("--participant-label", "03", "sub-01"), "13")):
        dry_run(data, *words)
        assert "".join(name[5] for name in planned(data)) == labels
    assert "label 04" in dry_run(data, "--participant-label", "01", "04", code=18).stderr


def test_the_three_arguments_may_be_relative_or_end_in_a_slash(data, monkeypatch):
    """Containers cannot be started here; their entry point is this same command."""
    data.bold()
    monkeypatch.chdir(data.root)
    for bids, out in ((".", "../out"), ("../bids/", "../out/"), (data.root, "../out/.")):
        run(bids, out, "participant", "--dry-run")
        assert planned(data) == ["sub-01/func/sub-01_task-a_bold.nii.gz"]
        (data.root.parent / "out" / "plan.tsv").unlink()


def test_json_keys_merge_from_the_top_down(data):
    data.json("task-a_bold.json", {"RepetitionTime": 9, "StartTime": 0.1})
    data.json("sub-01/sub-01_bold.json", {"RepetitionTime": 3, "NumberOfNoiseVolumes": 1})
    data.json("sub-01/ses-1/sub-01_ses-1_task-a_bold.json", {"NumberOfNoiseVolumes": 2})
    data.bold("sub-01_ses-1_task-a", RepetitionTime=None)
    (only,) = data.participant().runs
    assert (only.start_s, only.series.tr_s, only.series.volumes) == (0.1, 3, 8)


def snapshot(root):
    paths = [root / "dataset_description.json", *root.glob("sub-*/**/*")]
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in paths}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Two of three participants as separate jobs, the last first, into the data set itself."""
    data = Dataset(tmp_path_factory.mktemp("layout") / "bids")
    for label in ("01", "02", "03"):
        data.bold(f"sub-{label}_ses-x_task-a_acq-slab_dir-AP_run-01", volumes=20)
    before, out = snapshot(data.root), data.root / "results"
    for label in ("03", "01"):
        run(data.root, out, "participant", "--preprocessed", "--participant-label", label)
    return data, out, before, run(data.root, out, "group")


def test_no_input_is_changed_and_outputs_are_not_taken_for_inputs(finished):
    data, _, before, _ = finished
    assert snapshot(data.root) == before
    assert {path.name for path in data.root.iterdir() if not path.match("sub-*")} == {
        "dataset_description.json",
        "results",
    }
    assert [len(one.runs) for one in data.plan(preprocessed=True).participants] == [1, 1, 1]


def test_the_group_says_whom_it_included(finished):
    _, out, _, _ = finished
    page = next(path for path in out.rglob("*.html") if "group" in path.name).read_text()
    assert "sub-01" in page
    assert "sub-03" in page
    assert sorted(name[:6] for name in table(out / "plan.tsv").bold) == ["sub-01", "sub-03"]


def test_the_outputs_are_a_derivative_that_keeps_the_sources_names(finished):
    _, out, _, _ = finished
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"][0]["Name"] == "bids_stereo"
    layout = BIDSLayout(out, validate=False, is_derivative=True)
    (confounds,) = layout.get(subject="03", desc="confounds", extension=".tsv")
    assert confounds.filename.startswith("sub-03_ses-x_task-a_acq-slab_dir-AP_run-01_desc-")
    header, first = (line.split("\t") for line in Path(confounds).read_text().splitlines()[:2])
    assert first[header.index("dvars")] == "n/a"
    for path in out.glob("sub-*/**/*.nii.gz"):
        keys = list(parse_entities(path.name))
        assert keys == sorted(keys, key=ENTITY_ORDER.index)
    assert set(table(out / "plan.tsv").tr) == {2}
