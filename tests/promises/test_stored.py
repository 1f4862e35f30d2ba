"""What a release wrote, every later release opens. The archives are never made again."""

import json
import tomllib

import pytest

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.recipes import read_recipe, write_recipe
from bids_stereo.io.record import read_record
from bids_stereo.io.sections import FORMAT_VERSION
from bids_stereo.steps.group import Group
from bids_stereo.steps.prf.average import average_maps
from tests.end_to_end.command import results, run, table
from tests.promises.store import STORED, unpack
from tests.safety.watched import Parsed

ARCHIVES = sorted(path.name.removesuffix(".tar.xz") for path in STORED.glob("*.tar.xz"))
FIRST = "disparity-eb00ce2"
SIMULATED = (
    *("--sessions", 2, "--runs", 3, "--matrix", 24, 24, 12, "--voxel-mm", 2),
    *("--preprocessed", "--no-anatomy"),
)
KEYS = ["analysis", "session", "task", "roi", "hemi", "depth", "condition", "measure"]
PLAN_COLUMNS = "bold tr volumes phase_encoding fieldmap events aperture analyses problems"


def _rows(frame, columns=KEYS):
    return set(frame[columns].astype(object).fillna("n/a").itertuples(index=False, name=None))


def _within(old, new):
    """Whether every stored setting is in ``new``, with its value."""
    if isinstance(old, dict):
        return all(key in new and _within(value, new[key]) for key, value in old.items())
    return old == new


def _contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_each_format_has_a_small_stored_output(tmp_path):
    folders = [unpack(name, tmp_path / name) for name in ARCHIVES]
    descriptions = (json.loads((own / "dataset_description.json").read_text()) for own in folders)
    assert {own["BidsStereoFormat"] for own in descriptions} == {*range(1, FORMAT_VERSION + 1)}
    assert sum(path.stat().st_size for path in STORED.iterdir()) < 150_000


@pytest.mark.parametrize("name", ARCHIVES)
def test_reports_are_made_again_with_the_same_numbers(tmp_path, name):
    out = unpack(name, tmp_path / "out")
    before = results(out)
    (out / "sub-01" / "sub-01_results.tsv").unlink()
    run(tmp_path / "gone", out, "participant", "--reports-only")
    assert results(out)[before.columns].equals(before)
    page = Parsed((out / "sub-01.html").read_text())
    for path in out.glob("sub-01/report/*_section.json"):
        assert json.loads(path.read_text())["section"]["title"] in page.text


@pytest.mark.parametrize("name", ARCHIVES)
def test_the_group_level_gives_every_row_that_it_gave(tmp_path, name):
    out = unpack(name, tmp_path / "out")
    before = table(out / "group_results.tsv")
    (out / "group_results.tsv").unlink()
    assert "Included: sub-01, sub-02" in run(tmp_path / "gone", out, "group").stderr
    after = table(out / "group_results.tsv")
    assert list(after.columns[: len(before.columns)]) == list(before.columns)
    assert _rows(before) - _rows(after) == set()
    means = [own[own.analysis == "qc"].value.tolist() for own in (before, after)]
    assert means[1] == pytest.approx(means[0])
    if name.startswith("depth"):  # these two come from the stored states alone
        assert after.measure.eq("dprime_permutation").any()
        assert "Mean reconstructions in task depth" in (out / "group.html").read_text()


def test_stored_receptive_fields_are_averaged(tmp_path):
    out = unpack(FIRST, tmp_path / "out")
    fits = {"L": {str(vertex): [2.0, -1.0, 0.5, 0.6] for vertex in range(50)}}
    state = {"format": 1, "state": {"task": "bars", "session": None, "fits": fits}}
    for label in ("01", "02"):
        name = f"sub-{label}/report/sub-{label}_task-bars_desc-prfFsaverage_state.json"
        (out / name).write_text(json.dumps(state))
        path = out / f"sub-{label}/log/record.json"
        stored = json.loads(path.read_text())
        stored["record"]["files"][name] = stored["record"]["configuration"]
        path.write_text(json.dumps(stored))
    assert average_maps(Group(out, {"01": [], "02": []}, seed=0))
    assert list(out.glob("group/task-bars_hemi-L_space-fsaverage5_desc-prf_statmap.func.gii"))


@pytest.mark.parametrize("name", ARCHIVES)
def test_a_saved_recipe_keeps_its_values(tmp_path, name):
    saved = unpack(name, tmp_path / "out") / "sub-01" / "log" / "recipe.toml"
    again = write_recipe(tmp_path / "again.toml", read_recipe(saved))
    old, new = (tomllib.loads(path.read_text()) for path in (saved, again))
    assert old.pop("format") <= new["format"]
    assert _within(old, new)


@pytest.mark.parametrize(
    ("file", "key", "level"),
    [
        ("dataset_description.json", "BidsStereoFormat", ["group"]),
        ("dataset_description.json", "BidsStereoFormat", ["participant"]),
        ("sub-01/log/record.json", "format", ["group"]),
        ("sub-01/report/*ses-01*_desc-clustering_state.json", "format", ["group"]),
        ("sub-01/log/record.json", "format", ["participant", "--reports-only"]),
        (
            "sub-01/report/*ses-01*_desc-glm_section.json",
            "format",
            ["participant", "--reports-only"],
        ),
    ],
)
def test_a_newer_format_is_refused_and_left_as_it_is(tmp_path, file, key, level):
    out = unpack(FIRST, tmp_path / "out")
    (path,) = out.glob(file)
    path.write_text(json.dumps({**json.loads(path.read_text()), key: FORMAT_VERSION + 1}))
    before = _contents(out)
    said = run(tmp_path / "gone", out, *level, "--participant-label", "01", code=65).stderr
    assert f"{path}: A newer bids_stereo wrote this file" in said
    assert _contents(out) == before


def test_a_newer_recipe_is_refused(tmp_path):
    recipe = tmp_path / "later.toml"
    recipe.write_text(f"format = {Recipe().format + 1}\n")
    said = run(tmp_path, tmp_path / "out", "participant", "--recipe", recipe, code=65).stderr
    assert f"{recipe}: " in said
    assert "needs a newer bids_stereo" in said


@pytest.mark.slow
def test_the_saved_recipe_gives_every_file_and_row_again(tmp_path):
    bids, out = tmp_path / "raw", unpack(FIRST, tmp_path / "out")
    files, rows = set(read_record(out, "01").files), results(out)
    run("simulate", "disparity", bids, *SIMULATED)
    next(bids.rglob("*_label-control_mask.nii.gz")).unlink()
    run(bids, out, "participant", "--preprocessed", "--recipe", out / "sub-01/log/recipe.toml")
    derivatives = {name for name in files if "/func/" in name}
    assert derivatives
    assert derivatives - set(read_record(out, "01").files) == set()
    assert _rows(rows) - _rows(results(out)) == set()
    assert set(PLAN_COLUMNS.split()) <= set(table(out / "plan.tsv").columns)
    assert "different versions" in run(bids, out, "group").stderr
