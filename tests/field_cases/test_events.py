"""Events and apertures as labs keep them.

Cases that are tested elsewhere:

- Impulses, early events and onsets between volumes against nilearn:
  analysis/glm/test_design.py::test_regressors_agree_with_nilearn
- Runs of different lengths:
  analysis/glm/test_fit.py::test_percent_effects_are_recovered_over_unlike_runs
- Maps of "near far" and "-3": steps/test_glm_and_decoding.py::test_maps_show_the_truth_in_its_place
- Extent is missing: io/test_apertures.py::test_the_sidecar_has_no_defaults_and_the_cache_sees_it
- Extent is corrected:
  end_to_end/test_prf.py::test_voxels_fields_are_the_true_ones_and_follow_a_corrected_extent
- 16:9, time first, 0 to 255, mirrored or upside down, once declared:
  io/test_apertures.py::test_the_marker_survives_nifti_without_an_affine
- The same, not declared: io/test_apertures.py::test_the_dry_run_refuses and
  test_bad_values_are_named; analysis/prf/test_areas.py::test_flips_are_named_and_give_no_areas;
  steps/prf/test_areas.py::test_a_contradiction_is_reported_whatever_stops_the_proposal
"""

import re

import numpy as np
import pytest

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.core.errors import StereoError
from bids_stereo.core.events import Events
from bids_stereo.io.events import read_events
from bids_stereo.io.names import legal_labels
from tests.io.datasets import Dataset, errors, warnings

CLEAN = "onset\tduration\ttrial_type\n-3.5\t2\tnear far\n20.25\t0\tzéro\n41\t4.5\tn/a\n"
EXPECTED = Events((-3.5, 20.25, 41), (2, 0, 4.5), {"trial_type": ("near far", "zéro", None)})


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "events.tsv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_events(path, 300)

    return read


def table(onsets, duration=4, types="ab"):
    rows = (f"{onset}\t{duration}\t{types[n % len(types)]}\n" for n, onset in enumerate(onsets))
    return "onset\tduration\ttrial_type\n" + "".join(rows)


def design(events):
    return make_design(events, events.columns["trial_type"], volumes=150, tr_s=2.0)


SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crlf twice": CLEAN.replace("\n", "\r\r\n"),
    "trailing tabs": CLEAN.replace("\n", "\t\t\n"),
    "padded": CLEAN.replace("n/a", " n/a\xa0"),
    "commas": CLEAN.replace("\t", ","),
    "decimal commas": CLEAN.replace(".", ","),
    "german excel": ("sep=;\n" + CLEAN.replace("\t", ";").replace(".", ",")).encode("cp1252"),
    "unicode text": CLEAN.encode("utf-16"),
    "no-break space": CLEAN.replace("near far", "near\xa0far"),
    "split accent": CLEAN.replace("é", "e\u0301"),
    "full width": CLEAN.replace("-3.5", "\uff0d\uff13\uff0e\uff15"),
    "the whole sheet": CLEAN + "\t\t\n" * 1_048_572,
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_events(read, form):
    assert read(SAVED[form]) == (EXPECTED, [])


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (CLEAN.replace("\t", ",").replace(".", ","), "Line 2 does not fit"),
        (table(["1,500", "2,500"]), "Line 2, column onset"),
        (table(["8,25", "1.200"]), "Line 3, column onset"),
        (table(range(0, 300_000, 20_000)), "onsets.*milliseconds"),
        (table(range(0, 300, 60), duration=500), "Durations.*milliseconds"),
        (b"PK\x03\x04\x14\0", "workbook"),
    ],
)
def test_what_is_ambiguous_is_named(read, content, named):
    with pytest.raises(StereoError, match=f"events.tsv.*{named}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (table(range(0, 300, 24), duration=200), "may be milliseconds"),
        (table(np.arange(10) / 2, duration=0.2), "may be minutes"),
        (table([0, 20, 40], types=["1", "2", "1.0"]), "'1' and '1.0'"),
        (table([0, 20, 40, 300]), "1 of 4 events"),
        (table([0, "n/a", 40]), "n/a on line 3"),
    ],
)
def test_what_is_doubtful_gets_a_warning(read, content, named):
    (warning,) = read(content)[1]
    assert named in warning.cause and not warning.fatal


def test_an_impulse_and_an_early_events_tail_are_modelled(read):
    early, impulse = design(read(CLEAN)[0]).task.T
    assert early[0] > 0 and early.argmax() == 1
    assert not impulse[:11].any() and impulse.argmax() == 13


def test_odd_names_give_the_same_regressors_and_distinct_files(read):
    names = ["1", "near far", "-3", "3", "nearFar", "Near/far", "../x", "近", "远"]
    onsets = np.arange(18) * 15.3
    odd, plain = (design(read(table(onsets, types=each))[0]) for each in (names, "abcdefghi"))
    order = [odd.conditions.index(name) for name in names]
    np.testing.assert_array_equal(odd.task[:, order], plain.task)
    labels = legal_labels(odd.conditions).values()
    assert len({label.lower() for label in labels}) == len(names)
    assert all(re.fullmatch("[A-Za-z0-9]+", label) for label in labels)


def test_the_dry_run_judges_shared_events_by_each_runs_own_length(tmp_path):
    data = Dataset(tmp_path)
    data.text("task-a_events.tsv", table([0.7, 9.1, 17.5, 25.9]))
    data.bold("sub-01_task-a_run-1", volumes=20)
    data.bold("sub-01_task-a_run-2", volumes=10)
    participant = data.participant()
    onsets = [run.events.onsets_s for run in participant.runs]
    assert onsets == [(0.7, 9.1, 17.5, 25.9), (0.7, 9.1, 17.5)]
    assert "1 of 4 events" in warnings(participant)


def test_a_frame_duration_in_ms_is_named_even_if_any_length_is_accepted(tmp_path):
    data = Dataset(tmp_path)
    data.bold(volumes=12)
    np.save(tmp_path / "a.npy", np.zeros((16, 9, 12), bool))
    entry = {"files": "sub-*", "source": "a.npy", "axes": ["right", "up", "time"]}
    entry |= {"extent_deg": [16, 9], "frame_s": 2000, "any_length": True}
    assert "milliseconds" in errors(data.participant({"stimulus": [entry]}))
