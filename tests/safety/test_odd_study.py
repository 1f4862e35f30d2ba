"""One small study with odd names everywhere, through the command and under the audit hook."""

import csv
import json
import os
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tomli_w
from nibabel import gifti

from bids_stereo.core.printable import printable
from tests.end_to_end.command import COMMAND, one, run
from tests.safety.watched import ODD_NAMES, Parsed, watch

pytestmark = pytest.mark.slow

CONDITIONS, CONTRAST = ODD_NAMES[:6], "../../../../../../../<b>$x^$"
REASON = " ".join(ODD_NAMES)
REGIONS = ("../../../../../<i>up", "=cmd|$a_$")


def _rename_conditions(bids):
    for path in bids.rglob("*_events.tsv"):
        rows = list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        odd = dict(zip(sorted({row["disparity"] for row in rows}), CONDITIONS, strict=True))
        lines = (f"{row['onset']}\t{row['duration']}\t{odd[row['disparity']]}\n" for row in rows)
        path.write_text("onset\tduration\ttrial_type\n" + "".join(lines))


def _name_regions(bids):
    """A volume's region is named by its file; only a table of labels can hold any text."""
    manual = bids / "derivatives/manual/sub-01"
    for mask in manual.iterdir():
        mask.unlink()
    points, _ = nib.freesurfer.read_geometry(one(bids, "lh.white"))
    table = gifti.GiftiLabelTable()
    for key, name in enumerate(("???", *REGIONS)):
        table.labels.append(gifti.GiftiLabel(key, 0, 0, 0, 1))
        table.labels[-1].label = name
    keys = np.zeros(len(points), np.int32)
    for key, seed in enumerate((points[:, 1].argmin(), points[:, 1].argmax()), start=1):
        keys[np.linalg.norm(points - points[seed], axis=1) < 12] = key
    arrays = [gifti.GiftiDataArray(keys, "NIFTI_INTENT_LABEL")]
    image = gifti.GiftiImage(labeltable=table, darrays=arrays)
    image.to_filename(manual / "sub-01_hemi-L_dseg.label.gii")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("odd").resolve()
    bids, out, work = (root / f"{name} $(id) 'a' [b];" for name in ("raw", "out", "work"))
    size = ("--sessions", 1, "--runs", 2, "--matrix", 28, 28, 14, "--voxel-mm", 2)
    run("simulate", "disparity", bids, *size, "--preprocessed")
    _rename_conditions(bids)
    _name_regions(bids)
    recipe = {
        "note": [{"files": "sub-01/**", "reason": REASON}],
        "override": [{"files": "sub-01/**", "metadata": {"TaskName": CONTRAST}}],
        "glm": {"contrasts": {CONTRAST: {CONDITIONS[0]: 1, CONDITIONS[1]: -1}}},
    }
    (bids / "code").mkdir(exist_ok=True)
    (bids / "code/bids_stereo.toml").write_text(tomli_w.dumps(recipe))
    words = [bids, out, "participant", "--preprocessed", "--nprocs", 1, "-w", work]
    jobs = [watch([*COMMAND, *words], root), watch([*COMMAND, bids, out, "group"], root)]
    return {"root": root, "out": out, "work": work, "jobs": jobs, "words": list(map(str, words))}


def test_nothing_asks_for_the_network(study):
    assert [job.network for job in study["jobs"]] == [set(), set()]
    processes = set().union(*study["jobs"][0].writers.values())
    assert len(processes) >= 2, "the hook did not reach the workers"


def test_only_the_output_work_and_cache_folders_are_written_to(study):
    caches = (os.environ[name] for name in ("MPLCONFIGDIR", "NUMBA_CACHE_DIR", "NIPYPE_CONFIG_DIR"))
    allowed = [study["out"], study["work"], study["root"] / "TMPDIR", "/dev", "/proc", *caches]
    allowed = [Path(folder).resolve() for folder in allowed]
    written = {path for job in study["jobs"] for path in job.writers}
    assert any(path.is_relative_to(study["out"]) for path in written)
    outside = [path for path in written if not any(map(path.is_relative_to, allowed))]
    # The workers' socket goes to /tmp when the temporary folder's path is too long for one.
    assert [path for path in outside if not path.name.startswith("pymp-")] == []


def test_file_names_are_plain_and_sidecars_keep_the_names(study):
    files = [path.name for path in study["out"].rglob("*")]
    assert [name for name in files if not re.fullmatch(r"[A-Za-z0-9_.-]+", name)] == []
    assert sum(name.endswith("_mask.label.gii") for name in files) == len(REGIONS)
    sidecars = study["out"].rglob("*_stat-z_statmap.json")
    texts = {str(value) for path in sidecars for value in json.loads(path.read_text()).values()}
    assert {*CONDITIONS, CONTRAST} <= texts


def test_pages_show_the_names_and_obey_none(study):
    pages = [Parsed((study["out"] / name).read_text()) for name in ("sub-01.html", "group.html")]
    for page in pages:
        assert page.tags.count("script") == 1
        assert not {"b", "i"} & set(page.tags)
        assert CONTRAST in page.text
    assert printable(REASON) in pages[0].text


def test_the_terminal_gets_no_escape_code(study):
    plan = run(*study["words"], "--dry-run")
    for said in (study["jobs"][0].output, plan.stdout + plan.stderr):
        assert printable(REASON) in said
        assert "\x1b" not in said


def test_tables_hold_no_formula(study):
    cells = set()
    for path in study["out"].rglob("*.tsv"):
        with path.open(newline="") as stream:
            cells |= {cell for row in csv.reader(stream, delimiter="\t") for cell in row}
    assert "'=1+1" in cells
    assert [cell for cell in cells if re.match(r"[=@]|[+-](?![0-9]|inf)", cell)] == []


def test_the_recorded_command_can_be_pasted_into_a_shell(study):
    record = json.loads(one(study["out"], "record.json").read_text())["record"]
    assert shlex.split(record["command"])[1:] == study["words"]
