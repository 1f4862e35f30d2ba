import pytest

from bids_stereo.io.plan.model import SliceTiming
from tests.io.datasets import errors, warnings

TIMES = [0.0, 1.0, 0.5, 1.5]


@pytest.mark.parametrize(("step", "flagged"), [(0, 0), (1, 0), (2, 0), (2000, 0), (3, 1)])
def test_the_sidecar_gives_the_tr_and_a_real_conflict_is_flagged(data, step, flagged):
    data.bold(step=step)
    participant = data.participant()
    assert participant.runs[0].series.tr_s == 2
    assert warnings(participant).count("header's TR") == flagged


@pytest.mark.parametrize(
    ("sidecar", "named"),
    [
        ({"RepetitionTime": None, "step": 2}, "RepetitionTime is missing"),
        ({"RepetitionTime": 0.05}, "implausible"),
        ({"RepetitionTime": 2000}, "milliseconds"),
        ({"RepetitionTime": "2 s"}, "not a plain number"),
        ({"RepetitionTime": True}, "not a plain number"),
        ({"StartTime": 1000}, "StartTime"),
        ({"SequenceName": "VASO_3D"}, "VASO"),
        ({"name": "sub-01_task-a_acq-nulled"}, "VASO"),
        ({"events": "onset\tduration\n30000\t1\n"}, "events.tsv"),
    ],
)
def test_a_fatal_fault_skips_the_run(data, sidecar, named):
    data.bold(**sidecar)
    participant = data.participant()
    assert (len(participant.runs), len(participant.skipped)) == (0, 1)
    assert named in errors(participant)


def test_all_faults_show_at_once(data):
    data.bold("sub-01_task-a").write_bytes(b"not gzipped")
    data.text("sub-01/func/sub-01_task-a_bold.json", "{")
    data.bold("sub-01_task-b")
    participant = data.participant()
    assert "not gzipped" in errors(participant)
    assert "task-a_bold.json: The JSON is not valid" in errors(participant)
    assert len(participant.runs) == 1


@pytest.mark.parametrize(
    ("sidecar", "shift", "start_s", "times_s"),
    [
        ({}, True, 0, None),
        ({"StartTime": 1}, True, 1, None),
        ({"SliceTiming": TIMES}, True, 0.75, TIMES),
        ({"SliceTiming": TIMES, "SliceEncodingDirection": "k-"}, True, 0.75, TIMES[::-1]),
        ({"SliceTiming": TIMES}, False, 0.75, None),
        ({"SliceTiming": TIMES, "SliceTimingCorrected": True, "StartTime": 0}, True, 0, None),
    ],
)
def test_the_slice_timing_rule(data, sidecar, shift, start_s, times_s):
    data.bold(**sidecar)
    (run,) = data.participant({"preprocessing": {"slice_timing": shift}}).runs
    assert (run.start_s, run.slice_timing) == (start_s, times_s and SliceTiming(2, tuple(times_s)))


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [0, 1], [0, 1, "x", 1], 3])
def test_impossible_slice_times_are_named_and_not_used(data, times):
    data.bold(SliceTiming=times)
    participant = data.participant()
    assert (participant.runs[0].slice_timing, participant.runs[0].start_s) == (None, 0)
    assert "The times are not used" in warnings(participant)


def test_an_aborted_run_stops_nothing_unless_it_is_the_only_one(data):
    data.bold("sub-01_task-a_run-1", volumes=4, RepetitionTime=None)
    assert "Every selected BOLD run is left out" in errors(data.participant())
    data.bold("sub-01_task-a_run-2")
    participant = data.participant()
    assert (len(participant.runs), len(participant.skipped), errors(participant)) == (1, 1, "")


def test_companions_and_noise_volumes_are_set_aside(data):
    data.bold("sub-01_task-a_part-mag", NumberOfNoiseVolumes=2)
    data.bold("sub-01_task-a_part-phase")
    for suffix in ("sbref", "noRF", "cbv"):
        data.image("func", f"sub-01_task-a_{suffix}")
    participant = data.participant()
    assert [(run.series.name, run.series.volumes) for run in participant.runs] == [
        ("sub-01_task-a", 8)
    ]
    for word in ("Single-band", "noRF", "Phase", "2 of 10", "VASO"):
        assert word in warnings(participant)


def test_echoes_are_never_separate_runs(data):
    for echo in "12":
        data.bold(f"sub-01_task-a_echo-{echo}")
    assert errors(data.participant()).count("Multi-echo") == 2
    (run,) = data.participant({"exclude": [{"files": "*echo-1*"}]}).runs
    assert run.series.name == "sub-01_task-a"


def test_two_files_of_one_run_are_refused(data):
    data.bold()
    data.bold("sub-01_task-a_part-mag")
    assert "Several files" in errors(data.participant())


def test_volume_timing_beside_a_tr_is_flagged(data):
    data.bold(VolumeTiming=[0, 2, 5])
    assert "both are given" in warnings(data.participant())


@pytest.mark.parametrize("entities", ["space-T1w_chunk-1", "chunk-1_space-T1w"])
def test_a_derivative_may_have_its_chunk_on_either_side_of_its_space(data, entities):
    data.bold(f"sub-01_task-a_{entities}_desc-preproc")
    assert len(data.participant(preprocessed=True).runs) == 1
