"""Published names, sidecars and events, with stand-ins for the images."""

import json
import tarfile

import pytest

from bids_stereo.io.plan.table import fieldmap_files
from tests.io.datasets import Dataset, errors, warnings, write_nifti


def stand_in(path, volumes, slices=4):
    slices = 40 if "acq-prefrontal" in path.name else slices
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
    data = unpack(public_data, tmp_path, "7t_trt", "01", 10, slices=70)
    participant = data.participant(participants=("01",))
    assert (len(participant.runs), errors(participant)) == (6, "")
    for run in participant.runs:
        number = run.series.entities.get("run")
        assert (run.fieldmap and run.fieldmap.entities["run"]) == number
        assert (run.series.tr_s, run.start_s) == ((3, 2.97 / 2) if number else (4, 3.915 / 2))
        if number:
            assert run.fieldmap.entities["ses"] == run.series.entities["ses"]
            assert run.fieldmap.echo_gap_s == pytest.approx(0.00102)
    assert [len(grid.runs) for grid in participant.grids] == [2, 1, 2, 1]
    assert participant.anatomy.t1w.name == "sub-01_ses-1_T1w.nii.gz"


@pytest.mark.parametrize("label", ["wlsubj001", "wlsubj004"])
def test_nyu_retinotopy(public_data, tmp_path, label):
    data = unpack(public_data, tmp_path, "ds003787", label, 192, slices=66)
    participant = data.participant(participants=(label,))
    for run in participant.runs:
        sidecar = json.loads(run.series.file.with_suffix("").with_suffix(".json").read_text())
        assert (run.start_s, run.encoding.direction) == (max(sidecar["SliceTiming"]) / 2, "j")
    assert not any(run.events for run in participant.runs)  # their tables are a header alone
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


def test_fmriprep_outputs_as_derivatives(public_data, tmp_path, data):
    """The published series are in templates and on surfaces alone."""
    made = unpack(public_data, tmp_path, "ds000001-fmriprep", "10", 10)
    for path in made.root.glob("sub-10/anat/*.surf.gii"):
        path.write_text("content")
    runs = [f"sub-10_task-balloonanalogrisktask_run-0{number}" for number in (1, 2, 3)]
    for run in runs:
        data.bold(run)
    participant = data.participant(derivatives=(made.root,))
    assert participant.anatomy.t1w.name == "sub-10_desc-preproc_T1w.nii.gz"
    assert participant.cortex.surfaces["L"].white.name == "sub-10_hemi-L_smoothwm.surf.gii"
    assert ([run.raw_file for run in participant.runs], errors(participant)) == ([None] * 3, "")
    assert "only series in MNI152NLin2009cAsym, MNI152NLin6Asym, fsaverage5" in warnings(
        participant
    )

    for path in list(made.root.glob("sub-10/func/*_desc-preproc_bold.*")):
        path.rename(path.with_name(path.name.replace("MNI152NLin2009cAsym_res-2", "T1w")))
    for path in made.root.glob("sub-10/func/*confounds_timeseries.tsv"):
        path.write_text("trans_x\n" + "0\n" * 10)
    participant = data.participant(derivatives=(made.root,))
    assert [run.series.name for run in participant.runs if run.raw_file] == runs
    assert all(run.confounds_file for run in participant.runs)
