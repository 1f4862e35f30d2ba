"""Each engine against the truth of check-engines, and that truth against wrong engines."""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bids_stereo.cli.parser import STORAGES
from bids_stereo.cli.phantom import Phantom
from bids_stereo.cli.trials import TRIALS
from bids_stereo.engines import builtin
from bids_stereo.engines.registry import BY_STEP, lacking
from tests.end_to_end.command import run

FROM_CONDA_FORGE = ("ants", "afni")
BY_NAME = {trial.name: trial for trial in TRIALS}
phantom = cache(Phantom)


def cases():
    for trial in TRIALS:
        for name in BY_STEP[trial.step]:
            if trial.step != "surfaces":
                storages = STORAGES
            elif name == "builtin":
                storages = ["RAS"]
            else:
                continue  # hours: check-engines --engine surfaces=freesurfer
            for storage in storages if trial.applies_to(BY_STEP[trial.step][name]) else ():
                quick = name == "builtin" and storage == "oblique"
                marks = () if quick else pytest.mark.slow
                label = f"{name}-{trial.name}-{storage}"
                yield pytest.param(trial, name, storage, marks=marks, id=label)


@pytest.mark.parametrize(("trial", "name", "storage"), list(cases()))
def test_an_engine_recovers_the_truth(trial, name, storage):
    if problem := lacking(trial.step, name):
        if name in FROM_CONDA_FORGE and os.environ.get("BIDS_STEREO_REQUIRE_DATA"):
            pytest.fail(f"{problem} `make engines` installs it for `make test-slow`.")
        pytest.skip(str(problem))
    assert trial.error(BY_STEP[trial.step][name], phantom(storage)) <= trial.limit


def spoiled(engine, function, part, change):
    def wrong(*arguments, **options):
        result = getattr(engine, function)(*arguments, **options)
        return replace(result, **{part: change(getattr(result, part))})

    return replace(engine, **{function: wrong})


def negated(volume):
    return volume.like(-volume.data)


def rolled(volume):
    return volume.like(np.roll(volume.data, 1, axis=0))


def resampler(invert=False, sign=1):
    right = builtin.RESAMPLE.resample

    def wrong(series, grid, poses, field_hz, encoding):
        poses = np.linalg.inv(poses) if invert else poses
        return right(series, grid, poses, sign * field_hz, encoding)

    return replace(builtin.RESAMPLE, resample=wrong)


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("head motion", spoiled(builtin.MOTION, "estimate", "reference_to_volumes", np.linalg.inv)),
        ("head motion", spoiled(builtin.MOTION, "estimate", "reference", rolled)),
        ("reversed pair", spoiled(builtin.DISTORTION, "from_reversed", "field_hz", negated)),
        ("phase difference", spoiled(builtin.DISTORTION, "from_phase", "field_hz", negated)),
        ("registration", spoiled(builtin.COREG, "coregister", "epi_to_t1w", np.linalg.inv)),
        ("resampling", resampler(invert=True)),
        ("resampling", resampler(sign=-1)),
    ],
)
def test_a_flipped_sign_or_an_inverted_transform_is_far_beyond_the_limit(name, engine):
    assert BY_NAME[name].error(engine, phantom("oblique")) > 3 * BY_NAME[name].limit


def test_the_command_prints_each_error_and_fails_for_a_wrong_engine(monkeypatch):
    words = ["check-engines", "--engine", "resample=builtin", "--storage", "LAS"]
    (row,) = run(*words).stdout.splitlines()[1:]
    assert row.split()[:3] + row.split()[-1:] == ["resample=builtin", "resampling", "LAS", "ok"]
    monkeypatch.setattr(builtin, "RESAMPLE", resampler(sign=-1))
    done = run(*words, code=1)
    assert "FAIL" in done.stdout
    assert "resample=builtin (resampling, LAS): The error is" in done.stderr


def test_an_absent_engine_is_listed_and_fails_only_if_it_was_asked_for(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("bids_stereo.cli.check_engines.TRIALS", [BY_NAME["resampling"]])
    assert "Not checked: --engine motion=afni" in run("check-engines", "--storage", "RAS").stdout
    assert "3dvolreg" in run("check-engines", "--engine", "motion=afni", code=66).stderr
