import pytest

from bids_stereo.core.errors import ExitCode
from bids_stereo.core.recipe import Recipe
from bids_stereo.io.plan.old_names import present_columns
from bids_stereo.io.plan.table import describe_plan, write_plan
from bids_stereo.io.text import read_table
from bids_stereo.workflows.graph import Graph
from bids_stereo.workflows.participant import build_participant
from tests.io.datasets import EVENTS, Dataset, dangle, errors, warnings

RUN = "sub-01_task-a_run-01"
TIMES = [0.0, 0.4, 0.8, 1.2]


def series(made, run=RUN, name="space-T1w_desc-preproc_bold", volumes=10, **sidecar):
    path = made.image("func", f"{run}_{name}", (7, 7, 7, volumes), **sidecar)
    table = path.with_name(f"{run}_desc-confounds_timeseries.tsv")
    made.text(table, "trans_x\n" + "0\n" * volumes)
    return path


@pytest.fixture
def made(tmp_path):
    made = Dataset(tmp_path / "out" / "fmriprep")
    made.t1w("sub-01_desc-preproc")
    return made


def plan(data, made, recipe=None, **selection):
    return data.participant(recipe, derivatives=(made.root,), **selection)


def reused(participant):
    return [run.series.file if run.raw_file else None for run in participant.runs]


@pytest.mark.parametrize("spelling", [RUN, "sub-01_task-a_run-1"])
def test_voxels_are_fmripreps_and_all_else_is_raw(data, made, tmp_path, spelling):
    raw = data.bold(RUN, events=EVENTS, SliceTiming=TIMES)
    data.pair()
    series(made, spelling, "space-MNI152NLin2009cAsym_res-2_desc-preproc_bold")
    series(made, spelling, "desc-preproc_bold")
    path = series(made, spelling, StartTime=1.0, SliceTimingCorrected=True, RepetitionTime=2)
    whole = data.plan(derivatives=(made.root.parent,))
    (participant,) = whole.participants
    (run,) = participant.runs
    assert (run.series.file, run.series.name, run.series.grid.shape) == (path, RUN, (7, 7, 7))
    assert (run.start_s, run.slice_timing, run.fieldmap, len(run.events)) == (1, None, None, 2)
    assert participant.grids[0].preprocessed
    assert not list(participant.all_problems())
    assert "BOLD series reused: 1 of 1" in "\n".join(describe_plan(whole))
    row = read_table(write_plan(whole, tmp_path / "plan.tsv")).columns
    assert (data.root / row["bold"][0], row["reused"][0]) == (raw, str(path))


def test_the_oldest_names(data, tmp_path):
    data.bold(RUN, SliceTiming=TIMES)
    old = Dataset(tmp_path / "old")
    t1w = old.image("anat", "sub-01_T1w_preproc")
    old.image("anat", "sub-01_T1w_space-MNI152NLin2009cAsym_preproc")
    pial = old.text("sub-01/anat/sub-01_T1w_pial.L.surf.gii", "content")
    old.text("sub-01/anat/sub-01_T1w_smoothwm.L.surf.gii", pial.read_text())
    old.image("func", f"{RUN}_bold_space-T1w_variant-smoothAROMAnonaggr_preproc", (7, 7, 7, 10))
    path = old.image("func", f"{RUN}_bold_space-T1w_preproc", (7, 7, 7, 10))
    old.text(f"sub-01/func/{RUN}_bold_confounds.tsv", "X\tRotZ\taCompCor00\n" + "0\t0\t0\n" * 10)
    participant = plan(data, old)
    (run,) = participant.runs
    assert (participant.anatomy.t1w, run.series.file, run.start_s) == (t1w, path, 0.6)
    assert participant.cortex.surfaces["L"].pial == pial
    assert list(run.confound_aliases) == ["trans_x", "rot_z", "a_comp_cor_00"]
    assert "no StartTime" in warnings(participant)


def test_another_programs_columns_are_left_alone():
    assert present_columns(["X", "Y", "pulse"]) == {}


def test_confounds_are_found_by_their_middle_name_and_checked(data, made):
    data.bold(RUN)
    table = series(made).with_name(f"{RUN}_desc-confounds_timeseries.tsv")
    table = table.rename(table.with_name(f"{RUN}_desc-confounds_regressors.tsv"))
    assert plan(data, made).runs[0].confounds_file == table
    table.write_text("trans_x\n0\n")
    assert "1 rows" in errors(plan(data, made))
    table.unlink()
    assert "head motion is not modelled" in warnings(plan(data, made))


@pytest.mark.parametrize(
    ("name", "volumes", "said"),
    [
        ("space-MNI152NLin6Asym_desc-preproc_bold", 10, "only series in MNI152NLin6Asym"),
        ("desc-preproc_bold", 10, "only series in its own space"),
        ("from-boldref_to-T1w_mode-image_desc-coreg_xfm", 10, "--level minimal"),
        ("space-T1w_desc-preproc_bold", 8, "events may not fit"),
    ],
)
def test_what_cannot_serve_is_named_and_the_raw_run_is_used(data, made, name, volumes, said):
    data.bold(RUN)
    series(made, name=name, volumes=volumes)
    participant = plan(data, made)
    assert (reused(participant), participant.grids[0].preprocessed) == ([None], False)
    assert said in warnings(participant)


def test_a_session_is_reused_whole_or_not_at_all(data, made, tmp_path):
    runs = [f"sub-01_ses-{session}_task-a_run-{run}" for session in (1, 2) for run in (1, 2)]
    for run in runs:
        data.bold(run)
    data.bold("sub-01_ses-2_task-a_run-3", volumes=2)
    paths = [series(made, run) for run in runs[1:]]
    participant = plan(data, made)
    assert reused(participant) == [None, None, *paths[1:]]
    assert [grid.preprocessed for grid in participant.grids] == [False, True]
    assert f"{runs[0]}_bold.nii.gz has no preprocessed series" in warnings(participant)
    graph = Graph(tmp_path / "work", data.root)
    build_participant(graph, participant, Recipe(), preprocessed=False, seed=0)
    placing = {name for name in graph.nodes if name.startswith(("register_to", "adopt_slab"))}
    assert placing == {"register_to_anatomy_ses-1", "adopt_slab_ses-2"}
    without = {"exclude": [{"files": f"*{runs[0]}*"}]}
    assert reused(plan(data, made, without)) == paths


def test_a_series_on_another_t1w_is_not_reused(data, tmp_path):
    made, paths = Dataset(tmp_path / "sessionwise"), []
    for session in (1, 2):
        data.bold(f"sub-01_ses-{session}_task-a")
        made.t1w(f"sub-01_ses-{session}_desc-preproc")
        paths.append(series(made, f"sub-01_ses-{session}_task-a"))
    participant = plan(data, made)
    assert reused(participant) == [paths[0], None]
    assert "not the anatomy in use" in warnings(participant)


def test_series_may_lie_in_another_folder_that_has_no_t1w(data, made, tmp_path):
    data.bold(RUN)
    second = Dataset(tmp_path / "second")
    path, both = series(second), (second.root, made.root)
    participant = data.participant(derivatives=both)
    assert (reused(participant), "taken to lie on" in warnings(participant)) == ([path], True)
    second.t1w("sub-01_desc-preproc")
    assert reused(data.participant(derivatives=both[::-1])) == [None]


def test_only_the_reused_image_need_be_fetched(data, made):
    dangle(data.bold(RUN, events=EVENTS))
    path = series(made)
    assert (reused(plan(data, made)), errors(plan(data, made))) == ([path], "")
    dangle(path)
    (fault,) = (problem for problem in plan(data, made).all_problems() if problem.fatal)
    assert (fault.file, fault.code) == (str(path), ExitCode.MISSING)


def test_combined_echoes_are_one_run(data, made):
    for echo in (1, 2):
        data.bold(f"{RUN}_echo-{echo}")
    assert "Multi-echo" in errors(plan(data, made))
    path = series(made)
    participant = plan(data, made)
    assert (reused(participant), participant.skipped) == ([path], ())


@pytest.mark.parametrize("volumes", [8, 10])
def test_noise_volumes_are_set_aside_once(data, made, volumes):
    data.bold(RUN, NumberOfNoiseVolumes=2)
    path = series(made, volumes=volumes)
    (run,) = plan(data, made).runs
    assert (run.series.file, run.series.volumes) == (path, 8)


def test_the_recipe_has_the_last_word(data, made):
    data.bold(RUN)
    series(made, StartTime=1.0, RepetitionTime=2)
    rule = {"files": "sub-01/func", "metadata": {"StartTime": 0.25, "RepetitionTime": 3}}
    participant = plan(data, made, {"override": [rule]})
    assert (participant.runs[0].start_s, participant.runs[0].series.tr_s) == (0.25, 3)
    assert "took the TR as 2 s" in warnings(participant)
    refusal = {"exclude": [{"files": "*_desc-preproc_bold.nii*", "optional": True}]}
    assert reused(plan(data, made, refusal)) == [None]


def test_a_native_series_given_as_preprocessed_is_doubted(made):
    series(made, name="desc-preproc_bold", RepetitionTime=2)
    assert "aligned" not in warnings(made.participant(preprocessed=True))
    made.text(f"sub-01/func/{RUN}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt", "content")
    assert "says it is not" in warnings(made.participant(preprocessed=True))
