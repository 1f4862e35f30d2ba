import numpy as np
import pytest

from bids_stereo.core.errors import ExitCode
from bids_stereo.io.plan.table import describe_plan
from bids_stereo.io.surfaces import write_mesh
from bids_stereo.io.transforms import write_itk
from tests.io.datasets import AFFINE, Dataset, dangle, errors, warnings, write_nifti
from tests.io.meshes import FACES, POINTS, write_freesurfer

XFM = "from-boldref_to-T1w_mode-image_xfm.txt"


@pytest.fixture
def study(data):
    data.bold()
    data.t1w()
    return data


def recon(folder, *others):
    for name in ("lh.white", "lh.pial", "rh.white", "rh.pial.T1"):
        write_freesurfer(folder / "surf" / name)
    (folder / "label").mkdir()
    for name in others:
        (folder / "label" / name).write_text("content")
    return folder


def hand_made(data, ending):
    name = f"derivatives/manual/sub-01/sub-01_{ending}"
    if ending.endswith(XFM):
        return write_itk(data.root / name, np.eye(4))
    return write_nifti(data.root / name) if ".nii" in name else data.text(name, "content")


@pytest.mark.parametrize("name", ["sub-01", "sub-01_ses-a", "01"])
def test_freesurfers_surfaces_and_areas_are_found(study, name):
    labels = ("lh.V1_exvivo.label", "lh.V1_exvivo.thresh.label", "rh.MT.label", "lh.aparc.annot")
    recon(study.root / "derivatives" / "freesurfer" / name, *labels)
    plan = study.plan()
    cortex = plan.participants[0].cortex
    assert [files.pial.name for files in cortex.surfaces.values()] == ["lh.pial", "rh.pial.T1"]
    assert [each.file.name for each in cortex.freesurfer_labels] == list(labels[1:3])
    assert "  regions from FreeSurfer: V1, MT" in describe_plan(plan)


def test_the_anatomys_own_session_goes_first(data, tmp_path):
    data.bold("sub-01_ses-a_task-a")
    data.t1w("sub-01_ses-b")
    for name in ("sub-01", "sub-01_ses-a", "sub-01_ses-b"):
        recon(tmp_path / "fs" / name, "lh.aparc.annot")
    participant = data.participant(fs_subjects_dir=tmp_path / "fs")
    assert "sub-01_ses-b" in participant.cortex.surfaces["L"].white.parts
    assert "pericalcarine" in participant.cortex.freesurfer_labels[0].only
    assert "Of 3 FreeSurfer folders" in warnings(participant)


def test_an_empty_hemisphere_is_a_warning_and_an_unfetched_one_an_error(study):
    folder = recon(study.root / "derivatives" / "freesurfer" / "sub-01")
    (folder / "surf" / "lh.white").write_bytes(b"")
    hand_made(study, "hemi-L_label-V1.label")
    participant = study.participant()
    assert list(participant.cortex.surfaces) == ["R"]
    assert "left hemisphere's white surface is missing or empty" in warnings(participant)
    assert "its hemisphere has no surface" in warnings(participant)
    assert not errors(participant)
    dangle(folder / "surf" / "rh.white")
    assert "datalad get" in errors(study.participant())


def test_named_folders_must_exist_and_should_hold_the_participant(study, tmp_path):
    plan = study.plan(fs_subjects_dir=tmp_path / "a", derivatives=(tmp_path / "b",))
    assert [problem.code for problem in plan.problems] == [ExitCode.MISSING] * 2
    told = warnings(study.participant(fs_subjects_dir=tmp_path, derivatives=(tmp_path,)))
    assert "There is no folder sub-01" in told
    assert "no desc-preproc_T1w of sub-01" in told


def test_what_needs_an_anatomy_is_named_without_one(data):
    data.bold()
    recon(data.root / "derivatives" / "freesurfer" / "sub-01")
    hand_made(data, f"task-a_{XFM}")
    hand_made(data, "desc-gm_mask.nii")
    rim = hand_made(data, "desc-rim_dseg.nii")
    participant = data.participant()
    assert (participant.cortex.surfaces, participant.cortex.rim) == ({}, rim)
    assert participant.grids[0].manual_transform is None
    for text in ("surfaces are not used", "xfm.txt: This hand-made", "gm_mask.nii: This hand-made"):
        assert text in warnings(participant)


def test_corrections_count_only_where_the_anatomy_is_segmented(study):
    correction = hand_made(study, "desc-outside_mask.nii.gz")
    hand_made(study, "hemi-R_label-V2.label.gii")
    hand_made(study, "hemi-L_label-areas.annot")
    cortex = study.participant().cortex
    assert cortex.corrections == {"outside": (correction,)}
    assert [(each.hemi, each.name) for each in cortex.manual_labels] == [
        ("L", "areas"),
        ("R", "V2"),
    ]
    hand_made(study, "desc-rim_dseg.nii")
    assert "the rim takes the place" in warnings(study.participant())
    recon(study.root / "derivatives" / "freesurfer" / "sub-01")
    hand_made(study, "run-2_desc-rim_dseg.nii")
    participant = study.participant()
    assert not participant.cortex.corrections
    assert "the given surfaces take the place" in warnings(participant)
    assert "more than one rim" in errors(participant)


def test_smriprep_gives_the_anatomy_and_then_its_best_surfaces(data, tmp_path):
    data.bold("sub-01_ses-a_task-a")
    data.t1w("sub-01_ses-a")
    made = Dataset(tmp_path / "fmriprep")
    t1w = made.t1w("sub-01_desc-preproc")
    made.t1w("sub-01_space-MNI_desc-preproc")
    made.bold("sub-01_ses-a_task-a_desc-preproc")
    made.image("anat", "sub-01_space-MNI_dseg")
    dseg = made.image("anat", "sub-01_dseg")
    transform = made.text("sub-01/anat/sub-01_from-fsnative_to-T1w_mode-image_xfm.txt", "content")
    options = {"derivatives": (made.root,), "sessions": ("a",)}

    participant = data.participant(**options)
    assert (participant.anatomy.t1w, participant.cortex.segmentations) == (t1w, (dseg,))
    assert "BOLD series are not reused" in warnings(participant)

    recon(made.root / "sourcedata" / "freesurfer" / "sub-01", "lh.V1.label", "rh.V1.label")
    assert data.participant(**options).cortex.fsnative_to_t1w == transform

    for hemi, points in (("L", POINTS), ("R", np.vstack([POINTS, POINTS]))):
        for kind in ("white", "pial"):
            path = t1w.with_name(f"sub-01_hemi-{hemi}_{kind}.surf.gii")
            write_mesh(path, points, FACES, hemi, kind)
    cortex = data.participant(**options).cortex
    assert (cortex.surfaces["R"].pial, cortex.fsnative_to_t1w) == (path, None)
    assert [each.hemi for each in cortex.freesurfer_labels] == ["L"]  # R is another mesh


def test_a_run_with_a_hand_made_registration_is_the_reference(study):
    study.bold("sub-01_task-b_run-01")
    study.bold("sub-01_task-b_run-02")
    first = hand_made(study, f"task-b_run-1_{XFM}")
    hand_made(study, f"task-b_run-02_{XFM}")
    hand_made(study, f"task-c_{XFM}")
    participant = study.participant(tasks=("a",))
    (grid,) = participant.grids
    assert (grid.reference, grid.manual_transform) == ("sub-01_task-b_run-01", first)
    assert f"run-02_{XFM}: This hand-made file is not used" in warnings(participant)
    assert "it belongs to no run" in warnings(participant)


def test_the_bridge_is_a_wide_epi_of_the_session_around_the_slab(data):
    data.bold("sub-01_ses-a_task-a")
    data.t1w("sub-01_ses-a")
    elsewhere = AFFINE.copy()
    elsewhere[2, 3] = 6
    data.image("func", "sub-01_ses-b_task-a_acq-whole_sbref", (6, 6, 12))
    data.image("func", "sub-01_ses-a_task-a_acq-thick_sbref", (6, 6, 7))
    data.image("func", "sub-01_ses-a_task-a_acq-high_sbref", (6, 6, 12), elsewhere)
    assert data.participant().grids[0].bridge is None
    whole = data.bold("sub-01_ses-a_task-whole", volumes=2, shape=(6, 6, 8))
    plan = data.plan(tasks=("a",))
    assert plan.participants[0].grids[0].bridge == whole
    assert any(whole.name in line for line in describe_plan(plan))
