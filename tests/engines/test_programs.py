"""How outside programs' faults are told. The stand-ins here prove nothing about any engine."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from nipype.interfaces.base import CommandLine

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Volume
from bids_stereo.engines import checks, programs

IMAGE = Volume(np.ones((3, 4, 5)), np.eye(4))


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Put a script on PATH, in a folder whose name a shell would take apart."""
    folder = tmp_path / 'it\'s a "$HOME" folder'
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))

    def make(script, arguments="--fit"):
        (folder / "stand_in").write_text(f"#!/bin/sh\n{script}\n")
        (folder / "stand_in").chmod(0o755)
        return CommandLine("stand_in", args=arguments)

    return make


def test_a_failing_program_is_named_with_its_command_and_last_lines(stand_in):
    with programs.scratch(), pytest.raises(StereoError) as caught:
        programs.run(stand_in("seq 101 140; echo out of luck >&2; exit 3"))
    assert caught.value.problem.code == ExitCode.FAILED
    told = str(caught.value)
    assert "`stand_in --fit` failed with exit code 3" in told
    assert "140 | out of luck" in told
    assert "101" not in told


@pytest.mark.parametrize(
    ("script", "why"),
    [
        ("true", "not found"),
        ("echo 1 0 0 > m", "not 4 x 4"),
        (r"printf -- '-1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1' > m", "mirrors"),
    ],
)
def test_nonsense_is_blamed_on_the_program(stand_in, script, why):
    with programs.scratch():
        finished = programs.run(stand_in(f"{script}; echo all is well"))
        with (
            pytest.raises(StereoError, match=f"stand_in --fit.*{why}.*all is well"),
            finished.reading(),
        ):
            checks.check_rigid(np.loadtxt("m"), 1)


def test_a_program_gets_whole_paths_and_its_threads_in_an_awkward_setting(stand_in):
    before = Path.cwd()
    with programs.scratch() as folder:
        script = 'echo "$# $ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS" > "$1"'
        programs.run(stand_in(script, str(folder / "seen")))
        assert (folder / "seen").read_text() == "1 1\n"
    assert (Path.cwd(), folder.exists()) == (before, False)


def test_a_stop_is_not_taken_for_a_failure(stand_in, monkeypatch):
    def stopped(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CommandLine, "_run_interface", stopped)
    with programs.scratch(), pytest.raises(KeyboardInterrupt):
        programs.run(stand_in("true"))


def shifted(mm):
    matrix = np.eye(4)
    matrix[0, 3] = mm
    return matrix


@pytest.mark.parametrize(
    ("matrices", "why"),
    [
        ([np.eye(4)], "1 transforms instead of 2"),
        ([np.eye(4), shifted(np.nan)], "not finite"),
        ([np.eye(4), shifted(1).T], "last row"),
        ([np.eye(4), np.diag([1, 1, -1, 1])], "mirrors"),
        ([np.eye(4), np.diag([1, 1.01, 1, 1])], "not rigid"),
        ([np.eye(4), np.diag([1, 0, 1, 1])], "scales"),
        ([np.eye(4), shifted(5000)], "shifts"),
        ([np.eye(4), shifted(80)], "move by 80 mm"),
    ],
)
def test_impossible_motion_is_refused(matrices, why):
    series = IMAGE.like(np.ones((3, 4, 5, 2)))
    checks.check_motion(np.array([np.eye(4), shifted(9)]), series)
    with (
        pytest.raises(StereoError, match=f"motion=afni.*{why}"),
        checks.judging("motion", "afni"),
    ):
        checks.check_motion(np.array(matrices), series)


@pytest.mark.parametrize(
    ("check", "image", "why"),
    [
        (checks.check_field, IMAGE.moved(shifted(1)), "grid"),
        (checks.check_field, IMAGE.like(IMAGE.data * np.nan), "not finite"),
        (checks.check_field, IMAGE.like(IMAGE.data * 1e6), "reaches"),
        (checks.check_image, IMAGE.like(IMAGE.data[1:]), "shape"),
        (checks.check_image, IMAGE.moved(shifted(1)), "grid"),
        (checks.check_image, IMAGE.like(IMAGE.data * np.inf), "infinite"),
        (checks.check_image, IMAGE.like(IMAGE.data * np.nan), "blank"),
    ],
)
def test_an_impossible_image_is_refused(check, image, why):
    check(IMAGE, IMAGE.grid)
    with pytest.raises(ValueError, match=why):
        check(image, IMAGE.grid)
