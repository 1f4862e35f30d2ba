"""Choosing engines: what is refused before any work, the graph, and what the outputs record."""

import json
import os
import tempfile
from functools import partial

import pytest

from bids_stereo.engines import registry
from bids_stereo.io.plan.build import make_plan
from bids_stereo.io.plan.model import Selection
from bids_stereo.io.recipes import find_recipe
from bids_stereo.workflows.analyses import choose
from bids_stereo.workflows.fingerprint import fingerprint
from bids_stereo.workflows.graph import Graph
from bids_stereo.workflows.participant import build_participant
from tests.end_to_end.command import one, run

SMALL = ["--sessions", 1, "--runs", 1, "--volumes", 6, "--matrix", 40, 40, 16, "--no-surfaces"]
CLASSIC = "freesurfer-fsl-ants"


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines") / "bids"
    run("simulate", "disparity", folder, *SMALL, "--fieldmap", "phasediff")
    return folder


@pytest.fixture
def no_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))


def test_missing_programs_are_all_named_before_any_work(bids, tmp_path, no_programs):
    told = run(bids, tmp_path / "out", "participant", "--recipe", CLASSIC, code=66).stderr
    assert all(name in told for name in ("mcflirt", "topup", "bbregister", "recon-all", "ANTs"))
    assert not (tmp_path / "out").exists()


def test_a_dry_run_prints_the_plan_with_the_missing_programs(bids, tmp_path, no_programs):
    done = run(bids, tmp_path / "out", "participant", "--recipe", CLASSIC, "--dry-run", code=66)
    assert "sub-01" in done.stdout
    assert done.stderr.count("--engine motion=fsl") == 1
    assert (tmp_path / "out" / "plan.tsv").is_file()


def test_an_engine_that_a_step_lacks_is_refused(bids, tmp_path):
    told = run(bids, tmp_path, "participant", "--engine", "resample=afni", code=66).stderr
    assert "Choose from: builtin, ants." in told


def test_the_licence_option_reaches_the_environment(tmp_path, monkeypatch, no_programs):
    monkeypatch.setenv("FS_LICENSE", "other")
    licence = tmp_path / "my licence.txt"
    run("check-engines", "--engine", "coreg=freesurfer", "--fs-license-file", licence, code=66)
    assert os.environ["FS_LICENSE"] == str(licence)


def test_ants_is_refused_for_a_phase_difference(bids, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "lacking", lambda *_: None)
    done = run(bids, tmp_path / "out", "participant", "--engine", "distortion=ants", code=64)
    assert "phasediff.nii.gz: The distortion engine ants needs scans of opposite" in done.stderr
    assert not (tmp_path / "out").exists()


def classic_steps(bids, folder):
    recipe, _ = find_recipe(CLASSIC, bids)
    (participant,) = make_plan(Selection(bids), recipe, partial(choose, recipe)).participants
    graph = Graph(folder, bids, max_threads=2)
    build_participant(graph, participant, recipe, preprocessed=False, seed=0)
    calls = [node.inputs.call for node in graph.nodes.values()]
    return {call.function.__name__: call for call in calls if "engine" in call.arguments}


def test_the_classic_chain_builds_its_whole_graph(bids, tmp_path, no_programs):
    steps = classic_steps(bids, tmp_path)
    assert {name: call.arguments["engine"] for name, call in steps.items()} == {
        "mesh_segmentation": "freesurfer",
        "estimate_motion": "fsl",
        "field_from_phase": "fsl",
        "register_to_anatomy": "freesurfer",
        "resample_run": "ants",
    }
    assert steps["register_to_anatomy"].threads == steps["resample_run"].threads == 2


def test_a_new_version_changes_what_the_cache_compares(bids, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "lacking", lambda *_: None)

    def state(version):
        monkeypatch.setattr(registry, "_version", lambda _: version)
        return fingerprint(classic_steps(bids, tmp_path)["estimate_motion"].arguments)

    assert state("6.0") == state("6.0") != state("6.1")


@pytest.mark.slow
def test_real_programs_work_under_awkward_paths_and_are_credited(tmp_path, monkeypatch):
    for engine in (("motion", "afni"), ("resample", "ants")):
        if problem := registry.lacking(*engine):
            required = os.environ.get("BIDS_STEREO_REQUIRE_DATA")
            (pytest.fail if required else pytest.skip)(str(problem))
    root = tmp_path / 'it\'s a "$HOME" folder'
    root.mkdir()
    monkeypatch.setenv("TMPDIR", str(root))
    monkeypatch.setattr(tempfile, "tempdir", str(root))
    bids, out = root / "bids", root / "out"
    run("simulate", "disparity", bids, *SMALL, "--fieldmap", "none", "--no-anatomy")
    one(bids, "sub-*_events.tsv").unlink()
    run(bids, out, "participant", "--engine", "motion=afni", "resample=ants", "--nprocs", 1)
    page = (out / "sub-01.html").read_text()
    for step, name, pattern in (
        ("motion", "afni", "*desc-hmc_boldref.json"),
        ("resample", "ants", "*desc-preproc_bold.json"),
    ):
        sidecar = json.loads(one(out, pattern).read_text())
        assert (sidecar["Engine"], bool(sidecar["EngineReferences"])) == (name, True)
        assert sidecar["EngineSoftware"] == registry.software(step, name)
        assert sidecar["EngineSoftware"] in page
