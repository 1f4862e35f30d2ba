"""The published names, sidecars and events of ds002295, with stand-ins for its images."""

import shutil
from collections import Counter

import pytest

from bids_stereo.cli.main import main
from bids_stereo.io.events import read_events
from bids_stereo.io.plan.build import make_plan
from bids_stereo.io.plan.model import Selection
from bids_stereo.io.recipes import find_recipe
from bids_stereo.io.text import read_table
from tests.io.datasets import glm_if_events, write_nifti

# The published sizes of the runs over their 66 and 118 volumes.
VOLUME_BYTES = {"acq-07": 192 * 192 * 34 * 8, "acq-10": 160 * 160 * 24 * 8}


def lay(source, root, keep=lambda name: True):
    for path in (source / "tree").rglob("*"):
        name = path.relative_to(source / "tree")
        if path.is_file() and (len(name.parts) == 1 or keep(str(name))):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, root / name)
    listed = read_table(source / "images.tsv").columns
    for name, size in zip(listed["path"], map(int, listed["bytes"]), strict=True):
        if not keep(name):
            continue
        if name.endswith(".nii") and name.startswith("sub-") and "/anat/" not in name:
            (each,) = (value for key, value in VOLUME_BYTES.items() if key in name)
            write_nifti(root / name, (2, 2, 4, size // each))
        elif ".nii" in name and "modelfitting" not in name:
            write_nifti(root / name, (2, 2, 4))
        else:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(b"x" * bool(size))
    return root


@pytest.fixture(scope="module")
def published(public_data, tmp_path_factory):
    return lay(public_data("ds002295-metadata"), tmp_path_factory.mktemp("ds002295"))


def dry_run(root, out, *options):
    code = main([str(root), str(out), "participant", "--dry-run", *options])
    return code, read_table(out / "plan.tsv", "bold").columns


def planned(root, **selection):
    return make_plan(Selection(root, **selection), find_recipe(None, root)[0], glm_if_events)


def test_every_run_is_planned_with_no_option(published, tmp_path, capsys):
    code, table = dry_run(published, tmp_path)
    assert (code, len(table["bold"])) == (0, 93)
    assert all(table["fieldmap"]) and "skipped" not in table["analyses"]
    for column, tasks, count in (("events", ("fix", "check"), 70), ("aperture", ("prf",), 23)):
        runs = [run for run, cell in zip(table["bold"], table[column], strict=True) if cell]
        assert len(runs) == count
        assert all(any(f"task-{task}" in run for task in tasks) for run in runs)
    assert not any(table["problems"])
    printed = capsys.readouterr().out
    evidence = {
        "reversed phase encoding": 93,
        "legacy names": 93,
        "files are identical": 36,
        "each other's task labels": 8,
        "remove_phase_epis.py": 8,
        "No apertures are published": 23,
    }
    for words, count in evidence.items():
        assert sum(words in cell for cell in table["repairs"]) == count
        assert printed.count(words) == 1


def test_without_the_recipe_each_fault_is_named(published, tmp_path, capsys):
    code, table = dry_run(published, tmp_path, "--recipe", "none")
    faults = {
        "No two images have opposite PhaseEncodingDirection": 93,
        "has no events file": 44,
        "no apertures": 23,
        "magnitude and phase may be interleaved": 8,
    }
    assert {words: sum(words in cell for cell in table["problems"]) for words in faults} == faults
    assert code == 65 and not any(table["repairs"])
    told = capsys.readouterr().err
    assert all(words in told for words in ("may be swapped", "legacy names", "white surface"))


def test_the_repairs_give_the_right_inputs(published):
    people = {one.label: one for one in planned(published).participants}
    runs = [run for one in people.values() for run in one.runs]
    events, _ = read_events(next(published.rglob("*_events.tsv")), 264)
    assert all(run.events == events for run in runs if run.events)
    for run in (run for run in people["01"].runs if run.events):
        assert f"run-{run.series.entities['run']}" in run.events_file.name
    halved = Counter(r.series.entities["sub"] for r in runs if r.fieldmap.scans[0].interleaved)
    assert halved == {"02": 3, "07": 5}
    for one in people.values():
        assert [bool(scan.complex_pairs and scan.sequence) for scan in one.anatomy.scans] == [1, 1]
        assert f"sub-{one.label}_ses-anat_space-average" in one.anatomy.world.name
    first = people.pop("01").cortex  # its lh.white is empty, and its rh.white is missing
    assert (first.surfaces, list(first.corrections)) == ({}, ["gm", "outside"])
    for one in people.values():
        assert [(f.hemi, f.name) for f in one.cortex.freesurfer_labels] == [
            ("L", "V1"),
            ("R", "V1"),
        ]


def test_a_part_of_the_data_set_has_no_idle_rules(public_data, tmp_path):
    def keep(name):
        return name.startswith(("sub-03/ses-anat", "sub-03/ses-odc"))

    plan = planned(lay(public_data("ds002295-metadata"), tmp_path, keep))
    (participant,) = plan.participants
    assert (plan.problems, len(participant.runs)) == ((), 10)
    assert set(participant.all_problems()) == {repair.note for repair in participant.repairs}
