import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bids_stereo.core.recipe import Iem, Position
from bids_stereo.io.sections import read_section
from bids_stereo.steps.depth.joint import encode_jointly
from bids_stereo.steps.depth.posterior import locate_trials
from bids_stereo.steps.depth.stored import DepthTask, write_trial_set
from bids_stereo.steps.workspace import Workspace, staged_files
from calibration.depth_series import make_trials


@pytest.mark.parametrize("has_x", [True, False])
def test_steps_write_rows_pictures_and_the_table(tmp_path, has_x):
    regions, entities = {}, {"sub": "01", "task": "depth"}
    for roi, voxels in (("V3A", 40), ("tiny", 1)):
        trials = make_trials(0, runs=3, voxels=voxels, z_signal=1, x_signal=1)
        trials = trials if has_x else replace(trials, x=None)
        regions[roi] = write_trial_set(tmp_path / f"{roi}.npz", trials)
    runs = tuple({**entities, "run": run} for run in "123")
    task = DepthTask(entities, "depth", regions, runs, np.arange(108.0), None, None)
    work, settings = Workspace(tmp_path / "step", tmp_path), Position(permutations=99)
    encode_jointly(work, task=task, iem=Iem(), settings=settings, seed=0)
    locate_trials(work, task=task, settings=settings, seed=0)
    files = {name.split("desc-")[1]: path for name, path in staged_files(work.root).items()}

    joint, posterior = (read_section(files[f"{d}_section.json"]) for d in ("joint", "posterior"))
    assert (len(joint.figures), len(posterior.figures)) == ((2, 2) if has_x else (0, 1))
    assert "tiny" in joint.warnings[0] if has_x else "position_x" in joint.summary[0]
    rows = {(r.analysis, r.roi, r.condition, r.measure): r for r in joint.rows + posterior.rows}
    assert rows["posterior", "V3A", "z", "error"].p == 0.01
    assert not has_x or rows["joint", "V3A", "x", "slope"].p == 0.01

    table = pd.read_csv(files["posterior_trials.tsv"], sep="\t")
    assert set(table) <= set(json.loads(files["posterior_trials.json"].read_text()))
    assert ("estimate_x" in table) == has_x and len(table) == 216
    own = table[table.roi == "V3A"]
    covered = own.position_z.between(own.low_z, own.high_z).mean()
    assert covered == pytest.approx(rows["posterior", "V3A", "z", "coverage"].value)
    assert own.source.iloc[-1] == "sub-01_task-depth_run-3"
