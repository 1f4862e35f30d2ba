import math

import numpy as np
import pytest

from bids_stereo.io.plan.table import fieldmap_files
from tests.io.datasets import AFFINE, errors, warnings

BOLD = "func/sub-01_task-a_bold.nii.gz"
UNCORRECTED = "goes without distortion correction"


@pytest.mark.parametrize(
    ("fmap", "bold"),
    [
        ({"IntendedFor": BOLD}, {}),
        ({"IntendedFor": [BOLD]}, {}),
        ({"IntendedFor": f"bids::sub-01/{BOLD}"}, {}),
        ({"IntendedFor": "sub-01\\func\\sub-01_task-a_bold.nii"}, {}),
        ({"B0FieldIdentifier": "x"}, {"B0FieldSource": ["x"]}),
        ({"B0FieldIdentifier": ["x", "y"]}, {"B0FieldSource": "x"}),
    ],
)
def test_every_way_to_declare_gives_the_same_pairing(data, fmap, bold):
    data.bold(**bold)
    pair = data.pair(**fmap)
    (run,) = data.participant().runs
    assert (fieldmap_files(run.fieldmap), run.fieldmap.partner, run.problems) == (pair, None, ())


def test_an_undeclared_field_map_is_inferred_within_its_session(data):
    data.bold("sub-01_ses-1_task-a")
    data.bold("sub-01_ses-2_task-a")
    halves = data.epi("sub-01_ses-1_acq-AP", "j-"), data.epi("sub-01_ses-1_acq-PA")
    first, second = data.participant().runs
    assert fieldmap_files(first.fieldmap) == halves
    assert "inferred" in first.problems[0].cause
    assert (second.fieldmap, UNCORRECTED in second.problems[0].cause) == (None, True)


def test_an_undeclared_field_map_that_cannot_serve_is_named_and_passed_over(data):
    data.bold()
    data.epi(direction="j-")
    far = AFFINE.copy()
    far[2, 3] = 100
    data.pair("sub-01_acq-far", affine=far)
    participant = data.participant()
    assert (participant.runs[0].fieldmap, errors(participant)) == (None, "")
    assert "No two images" in warnings(participant)
    usable = data.phasediff()
    assert fieldmap_files(data.participant().runs[0].fieldmap) == (usable,)


def test_a_target_that_does_not_exist_is_named(data):
    data.bold()
    data.pair(IntendedFor="func/sub-01_task-b_bold.nii.gz")
    told = warnings(data.participant())
    assert "dir-AP_epi.json: IntendedFor points to no file" in told
    assert UNCORRECTED in told


def test_one_reversed_scan_serves_several_runs_with_one_partner(data):
    data.bold("sub-01_task-a_run-1", B0FieldSource="x")
    data.bold("sub-01_task-a_run-2", B0FieldSource="x", B0FieldIdentifier="x")
    scan = data.epi(B0FieldIdentifier="x")
    first, second = data.participant().runs
    assert first.fieldmap == second.fieldmap
    assert (fieldmap_files(first.fieldmap), first.fieldmap.partner) == ((scan,), second.series.name)


def test_two_runs_of_opposite_polarity_can_be_the_field_map(data):
    link = {"B0FieldSource": "x", "B0FieldIdentifier": "x"}
    up = data.bold("sub-01_task-a_dir-AP", **link)
    down = data.bold("sub-01_task-a_dir-PA", PhaseEncodingDirection="j", **link)
    assert {fieldmap_files(run.fieldmap) for run in data.participant().runs} == {(up, down)}


def test_an_identifier_that_sessions_share_stays_in_its_session(data):
    pairs = []
    for session in "12":
        data.bold(f"sub-01_ses-{session}_task-a", B0FieldSource="x")
        pairs.append(data.pair(f"sub-01_ses-{session}", B0FieldIdentifier="x"))
    assert [fieldmap_files(run.fieldmap) for run in data.participant().runs] == pairs


def test_polarity_is_judged_in_the_world(data):
    data.bold()
    flipped = AFFINE @ np.array([[1, 0, 0, 0], [0, -1, 0, 5], [0, 0, 1, 0], [0, 0, 0, 1]])
    data.epi(direction="j-", affine=flipped, IntendedFor=BOLD)
    assert data.participant().runs[0].fieldmap.partner == "sub-01_task-a"
    data.epi(direction="j", affine=flipped, IntendedFor=BOLD)
    assert "No two images" in errors(data.participant())


def test_one_polarity_is_fatal_until_the_recipe_settles_it(data):
    data.bold()
    data.epi(direction="j-", IntendedFor=BOLD)
    told = errors(data.participant())
    assert all(part in told for part in ("epi.nii.gz has j-", "bold.nii.gz has j-", "[[override]]"))
    override = {"files": "*_epi.nii.gz", "metadata": {"PhaseEncodingDirection": "j"}}
    assert data.participant({"override": [override]}).runs[0].fieldmap
    for recipe in ({"exclude": [{"files": "*/fmap"}]}, {"preprocessing": {"distortion": False}}):
        participant = data.participant(recipe)
        assert (errors(participant), UNCORRECTED in warnings(participant)) == ("", True)


@pytest.mark.parametrize(
    ("sidecar", "named"),
    [
        ({"PhaseEncodingDirection": "y-"}, "i, i-, j, j-, k, k-"),
        ({"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"}, "gives no polarity"),
        ({"TotalReadoutTime": None}, "Neither TotalReadoutTime"),
        ({"TotalReadoutTime": 40}, "in seconds"),
    ],
)
def test_an_encoding_is_never_invented(data, sidecar, named):
    data.bold(**sidecar)
    assert errors(data.participant()) == ""
    data.phasediff(IntendedFor=BOLD)
    assert named in errors(data.participant())


@pytest.mark.parametrize(
    "sidecar",
    [
        {"EstimatedTotalReadoutTime": 0.04},
        {"EffectiveEchoSpacing": 0.008},
        {"EffectiveEchoSpacing": 0.004, "ReconMatrixPE": 11},
    ],
)
def test_a_derived_readout_time_is_noted(data, sidecar):
    data.bold(TotalReadoutTime=None, **sidecar)
    data.phasediff(IntendedFor=BOLD)
    (run,) = data.participant().runs
    assert run.encoding.readout_s == pytest.approx(0.04)
    assert next(iter(sidecar)) in run.problems[0].cause


def test_only_a_lone_scan_of_the_same_protocol_lends_its_readout_time(data):
    data.bold(TotalReadoutTime=None)
    data.epi(IntendedFor=BOLD)
    (run,) = data.participant().runs
    assert (run.encoding.readout_s, "reversed scan" in run.problems[0].cause) == (0.04, True)
    data.epi(IntendedFor=BOLD, shape=(6, 8, 4))
    assert "Neither TotalReadoutTime" in errors(data.participant())


def test_bad_events_hide_no_fault_of_the_field_map(data):
    data.bold(events="onset\tduration\nsoon\t1\n")
    data.epi(direction="j-", IntendedFor=BOLD)
    (skipped,) = data.participant().skipped
    assert (sum(problem.fatal for problem in skipped.problems), skipped.planned.start_s) == (2, 0)


def test_rival_field_maps_are_chosen_by_shim_then_kind_then_time(data):
    data.bold(ShimSetting=[1], AcquisitionTime="10:00:00")
    data.pair("sub-01_acq-other", IntendedFor=BOLD, ShimSetting=[2])
    data.phasediff("sub-01_run-1", IntendedFor=BOLD, AcquisitionTime="09:00:00")
    near = data.phasediff("sub-01_run-2", IntendedFor=BOLD, AcquisitionTime="10:10:00")
    (run,) = data.participant().runs
    assert fieldmap_files(run.fieldmap) == (near,)
    assert "Several field maps" in run.problems[0].cause
    pair = data.pair(IntendedFor=BOLD)
    assert fieldmap_files(data.participant().runs[0].fieldmap) == pair


def test_two_phases_give_the_echo_gap(data):
    data.bold()
    data.image("fmap", "sub-01_phase1", EchoTime=0.004, IntendedFor=BOLD)
    assert "phase2" in errors(data.participant())
    data.image("fmap", "sub-01_phase2", EchoTime=0.0065)
    assert "magnitude" in errors(data.participant())
    data.image("fmap", "sub-01_magnitude1")
    assert data.participant().runs[0].fieldmap.echo_gap_s == pytest.approx(0.0025)


@pytest.mark.parametrize("times", [{"EchoTime1": None}, {"EchoTime2": 5}, {"EchoTime2": 0.004}])
def test_bad_echo_times_are_fatal(data, times):
    data.bold()
    data.phasediff(IntendedFor=BOLD, **times)
    assert "EchoTime" in errors(data.participant())


@pytest.mark.parametrize(("units", "hz"), [("Hz", 1), ("rad/s", 0.5 / math.pi), ("T", 42.5775e6)])
def test_a_measured_field_needs_its_units(data, units, hz):
    data.bold()
    data.image("fmap", "sub-01_magnitude")
    data.image("fmap", "sub-01_fieldmap", IntendedFor=BOLD)
    assert "Units is missing" in errors(data.participant())
    data.image("fmap", "sub-01_fieldmap", IntendedFor=BOLD, Units=units)
    assert data.participant().runs[0].fieldmap.hz_per_unit == pytest.approx(hz)


def test_a_broken_sidecar_stops_only_its_own_session(data):
    for session in "12":
        data.bold(f"sub-01_ses-{session}_task-a")
    data.phasediff("sub-01_ses-1")
    data.text("sub-01/ses-1/fmap/sub-01_ses-1_phasediff.json", "{")
    assert "phasediff.json" in errors(data.participant())
    assert errors(data.participant(sessions=("2",))) == ""


def test_field_maps_with_alike_names_get_distinct_entities(data):
    for task, direction in (("a", "PA"), ("b", "PA2")):
        data.bold(f"sub-01_task-{task}", B0FieldSource=task)
        data.epi(f"sub-01_dir-{direction}", B0FieldIdentifier=task)
    first, second = data.participant().runs
    assert first.fieldmap.entities != second.fieldmap.entities
