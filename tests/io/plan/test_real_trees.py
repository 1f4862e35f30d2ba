"""Published names, sidecars and events, with stand-ins for the images."""

import json
import shutil
import tarfile

import pytest

from bids_stereo.io.plan.table import fieldmap_files
from bids_stereo.io.text import read_table
from tests.io.datasets import Dataset, errors, warnings, write_nifti


def stand_in(path, volumes, slices=4):
    write_nifti(path, (2, 2, slices, volumes if "_bold." in path.name else 1))


def unpack(public_data, tmp_path, name, label, volumes, slices=4):
    with tarfile.open(public_data("bids-trees") / f"{name}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    for path in (tmp_path / name / f"sub-{label}").rglob("*.nii*"):
        stand_in(path, volumes, slices)
    return Dataset(tmp_path / name)


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(
    "fmaps", [("dir-AP_epi", "dir-PA_epi"), ("phasediff", "magnitude1", "magnitude2")]
)
def test_the_siemens_session(public_data, data, fmaps, declared):
    source = public_data("siemens-session")
    places = {"T1w": "anat/sub-01_T1w", "bold": "func/sub-01_task-rest_bold"}
    for name, place in (places | {name: f"fmap/sub-01_{name}" for name in fmaps}).items():
        sidecar = json.loads((source / f"{name}.json").read_text())
        if declared and name in fmaps:
            sidecar["IntendedFor"] = f"{places['bold']}.nii.gz"
        path = data.json(f"sub-01/{place}.json", sidecar)
        path.with_suffix(".nii.gz").symlink_to(source / f"{name}.nii.gz")
    participant = data.participant()
    (run,) = participant.runs
    assert len(fieldmap_files(run.fieldmap)) == (2 if "dir-AP_epi" in fmaps else 1)
    assert (run.encoding.voxels_per_hz, len(run.slice_timing.times_s)) == (-0.0340202, 33)
    assert len(list(participant.all_problems())) == (not declared)


def test_7t_trt(public_data, tmp_path):
    data = unpack(public_data, tmp_path, "7t_trt", "01", 10)
    participant = data.participant(participants=("01",))
    assert (len(participant.runs), errors(participant)) == (6, "")
    for run in participant.runs:
        number = run.series.entities.get("run")
        assert (run.fieldmap and run.fieldmap.entities["run"]) == number


def test_nyu_retinotopy(public_data, tmp_path):
    data = unpack(public_data, tmp_path, "ds003787", "wlsubj001", 192)
    participant = data.participant(participants=("wlsubj001",))
    assert (len(participant.runs), errors(participant)) == (12, "")
    assert {len(run.fieldmap.scans) for run in participant.runs} == {2}
    assert participant.anatomy.entities["ses"] == "anat"


def test_fmriprep_outputs(public_data, tmp_path):
    data = unpack(public_data, tmp_path, "ds000001-fmriprep", "10", 10)
    for path in data.root.glob("sub-10/func/*confounds_timeseries.tsv"):  # published empty
        path.write_text("trans_x\n" + "0\n" * 10)
    participant = data.participant(participants=("10",), preprocessed=True)
    assert (len(participant.runs), errors(participant)) == (3, "")
    assert all(run.confounds_file for run in participant.runs)
    assert "space-MNI152NLin2009cAsym" in participant.anatomy.t1w.name


def test_ds002295_needs_its_polarity_corrected(public_data, tmp_path):
    source = public_data("ds002295-metadata")
    root = shutil.copytree(source / "tree", tmp_path / "tree", copy_function=shutil.copyfile)
    for folder in (root, *(path for path in root.rglob("*") if path.is_dir())):
        folder.chmod(0o755)
    for name in read_table(source / "images.tsv").columns["path"]:
        if name.startswith("sub-") and ".nii" in name:
            stand_in(root / name, 118 if "task-prf" in name else 66)
    data = Dataset(root)
    told = "\n".join(errors(each) for each in data.plan().participants)
    assert told.count("No two images have opposite") == 93
    override = {"files": "*_epi.nii", "metadata": {"PhaseEncodingDirection": "i-"}}
    participants = data.plan({"override": [override]}).participants
    runs = [run for each in participants for run in each.runs]
    assert [run.fieldmap.partner for run in runs] == [run.series.name for run in runs]
    assert (len(runs), sum(run.events is not None for run in runs)) == (93, 26)
    assert "belongs to no run" in warnings(participants[0])
