from dataclasses import replace

import pytest

from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.io import names
from bids_stereo.io.derivatives import check_writable, describe_dataset, locked, publish
from bids_stereo.io.record import Record, read_record, write_record

RECORD = Record(version="1", command="c", recipe_source="none", configuration="first")
A, B = "sub-1/func/sub-1_task-a_bold.txt", "sub-1/func/sub-1_task-b_bold.txt"


def everything(_):
    return True


@pytest.fixture
def out(tmp_path):
    (tmp_path / "staged").write_text("result")
    publish(tmp_path / "out", "1", dict.fromkeys([A, B], tmp_path / "staged"), RECORD, everything)
    (tmp_path / "out/sub-1/func/notes.txt").write_text("mine")
    return tmp_path / "out"


def test_only_our_own_stale_files_are_removed(out):
    record, _ = publish(out, "1", {A: out.parent / "staged"}, RECORD, everything)
    assert sorted(p.name for p in (out / "sub-1/func").iterdir()) == ["notes.txt", A.split("/")[-1]]
    assert list(record.files) == [A]
    assert read_record(out, "1") == record


def test_files_outside_the_selection_stay_with_their_own_configuration(out):
    second = replace(RECORD, configuration="second")
    record, _ = publish(out, "1", {A: out.parent / "staged"}, second, A.__eq__)
    assert record.files == {A: "second", B: "first"}
    assert (out / B).exists()


def test_a_failure_removes_nothing_but_marks_what_is_outdated(out):
    failed = replace(RECORD, failures=(Problem("f", "c", "r", ExitCode.BAD_DATA),))
    assert publish(out, "1", {A: out.parent / "staged"}, failed, everything)[0].outdated == (B,)
    assert (out / B).read_text() == "result"


def test_a_narrow_command_neither_removes_nor_hides_another_tasks_failure(out):
    fault = Problem("raw/sub-1_task-b_bold.nii", "c", "r", ExitCode.BAD_DATA)
    publish(out, "1", {}, replace(RECORD, failures=(fault,)), everything)
    record, removed = publish(out, "1", {A: out.parent / "staged"}, RECORD, A.__eq__)
    assert (removed, record.outdated, record.failures) == ([], (B,), (fault,))
    assert (out / B).exists()


def test_a_new_anatomy_outdates_the_results_that_were_not_selected(out):
    white = "sub-1/anat/sub-1_hemi-L_white.surf.gii"
    for name in ("first", "second"):
        (out.parent / name).write_text(name)
    for name, outdated in (("first", ()), ("first", ()), ("second", (A, B))):
        assert (
            publish(out, "1", {white: out.parent / name}, RECORD, white.__eq__)[0].outdated
            == outdated
        )


def test_an_edited_record_cannot_remove_files_elsewhere(out):
    write_record(out, "1", replace(RECORD, files={"sub-1/../../staged": "first"}))
    publish(out, "1", {}, RECORD, everything)
    assert (out.parent / "staged").exists()


def test_a_second_job_is_told_to_come_back(tmp_path):
    with locked(tmp_path), pytest.raises(StereoError) as caught, locked(tmp_path):
        pass
    assert caught.value.problem.code == ExitCode.TRY_AGAIN


@pytest.mark.parametrize("inside", [".", "sub-01/out"])
def test_the_input_is_not_an_output_folder(tmp_path, inside):
    with pytest.raises(StereoError, match="never written"):
        check_writable(tmp_path / inside, tmp_path)
    assert not any(tmp_path.iterdir())


def test_another_programs_folder_is_left_alone(tmp_path):
    theirs = '{"GeneratedBy": [{"Name": "fMRIPrep"}]}'
    (tmp_path / "dataset_description.json").write_text(theirs)
    with pytest.raises(StereoError, match="did not write"):
        describe_dataset(tmp_path, tmp_path / "raw")
    assert (tmp_path / "dataset_description.json").read_text() == theirs


@pytest.mark.parametrize("kind", ["FIELD", "FIELD_MAGNITUDE", "ANAT_DEPTH", "WHITE", "REGION_MASK"])
def test_files_that_bids_does_not_define_are_hidden_from_its_validator(tmp_path, kind):
    describe_dataset(tmp_path, tmp_path / "raw")
    patterns = (tmp_path / ".bidsignore").read_text().split()
    hemi = {"hemi": "L"} if kind == "WHITE" else {}
    assert any(map(getattr(names, kind).path({"sub": "01", **hemi}).match, patterns))
    assert not any(map(names.PREPROC_BOLD.path({"sub": "01", "task": "a"}).match, patterns))
