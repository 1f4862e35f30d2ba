import subprocess
import sys

import pytest

from bids_stereo.cli.main import main
from bids_stereo.cli.parser import parse


def test_spellings_and_prefixes():
    options = parse(
        "in out subject --participant_label sub-01 02 --session-label=ses-a_b --mem_mb 8G".split()  # noqa: SIM905
    )
    assert options.command == "participant"
    assert options.participant_label == ["01", "02"]
    assert options.session_label == ["a_b"]
    assert options.mem_mb == 8000
    assert options.bids_dir.is_absolute()


def test_a_data_set_may_be_called_demo():
    assert parse(["demo", "out", "dataset"]).command == "group"
    assert parse(["demo", "out"]).command == "demo"


@pytest.mark.parametrize(
    "words",
    ["", "a b", "a b c", "a b group --nprocs 0", "a b group --engine motion", "simulate x y"],
)
def test_usage_errors_are_one_line_and_exit_64(words, capsys):
    assert main(words.split()) == 64
    (line,) = capsys.readouterr().err.splitlines()
    assert "--help" in line


def test_help_imports_nothing_slow():
    script = (
        "import sys, contextlib\nfrom bids_stereo.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print(sorted({'numpy', 'nipype', 'pydantic', 'rich'} & set(sys.modules)))"
    )
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "--participant-label" in shown.stdout
    assert shown.stdout.endswith("[]\n")
