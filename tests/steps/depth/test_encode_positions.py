from dataclasses import replace

import numpy as np

from bids_stereo.core.recipe import Iem, Position
from bids_stereo.io.files import write_bytes
from bids_stereo.io.record import Record, write_record
from bids_stereo.io.sections import read_section
from bids_stereo.steps.depth.encoding import average_reconstructions, encode_positions
from bids_stereo.steps.depth.stored import DepthTask, write_trial_set
from bids_stereo.steps.group import Group
from bids_stereo.steps.workspace import Workspace, staged_files
from calibration.depth_series import make_trials


def publish(folder, label, regions):
    entities, work = {"sub": label, "task": "depth"}, Workspace(folder / "work" / label, folder)
    files = {roi: write_trial_set(folder / f"{roi}.npz", own) for roi, own in regions.items()}
    first = next(iter(regions.values()))
    task = DepthTask(entities, "depth", files, (entities,) * first.runs, first.z, None, None)
    settings = Position(permutations=39, bootstraps=20)
    encode_positions(work, task=task, iem=Iem(), settings=settings, seed=0)
    staged = staged_files(work.root)
    for name, path in staged.items():
        write_bytes(folder / name, path.read_bytes())
    files = dict.fromkeys(staged, "")
    record = Record(version="", command="", recipe_source="", configuration="", files=files)
    write_record(folder, label, record)
    return read_section(next(folder.glob(f"sub-{label}/**/*desc-iem_section.json")))


def test_rows_and_a_region_that_is_too_small(tmp_path):
    trials = make_trials(0, runs=4, voxels=40, z_signal=1, x_signal=1)
    one = replace(trials, responses=trials.responses[:, :1], chosen=np.ones((4, 1), bool))
    section = publish(tmp_path, "01", {"V3A": trials, "speck": one})
    rows = {(row.measure, row.condition): row for row in section.rows}
    assert len(rows) == 2 * 3 + 5 * (6 + 12)
    assert abs(rows["center", "z=-1.5"].value + 1.5) < 0.2
    assert rows["slope", "x"].p < 0.05
    assert rows["error", "x=2"].null > rows["error", "x=2"].ci_high
    assert len(section.summary) == 1
    assert all("speck" in warning for warning in section.warnings)
    assert len(section.warnings) == 2
    assert [(tmp_path / figure.file).exists() for figure in section.figures] == [True] * 4


def test_the_group_mean_names_those_with_other_positions(tmp_path):
    trials = replace(make_trials(0, runs=2, voxels=20, z_signal=1), x=None)
    for label, scale in (("01", 2), ("02", 1), ("03", 1)):
        section = publish(tmp_path, label, {"V1": replace(trials, z=scale * trials.z)})
    assert "not modelled" in section.summary[-1]
    assert {row.ci_low for row in section.rows} == {None}
    assert average_reconstructions(Group(tmp_path, {"04": []}, 0)) == []
    (mean,) = average_reconstructions(Group(tmp_path, {"01": [], "02": [], "03": []}, 0))
    assert len(mean.figures) == 1
    assert mean.warnings[0].endswith("in sub-01.")
