import json
import os

import pytest

from bids_stereo.cli.main import main
from bids_stereo.io.results import read_results

SMALL = ["--units", "30", "--frames", "30", "--sizes", "2", "--size-range-deg", "0.8", "1"]


@pytest.fixture(autouse=True)
def own_process_settings(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("signal.signal", lambda *_: None)


def test_the_command_writes_a_table_its_options_and_a_report(tmp_path, capsys):
    assert main(["energy-model", str(tmp_path), *SMALL, "--seed", "3"]) == 0
    report = tmp_path / "energy_model.html"
    assert capsys.readouterr().out == f"{report}\n"
    assert len(list(tmp_path.iterdir())) == 3
    assert json.loads((tmp_path / "energy_model_options.json").read_text())["seed"] == 3
    rows = read_results(tmp_path / "energy_model_results.tsv")
    values = {(row.roi, row.condition, row.task, row.measure): row.value for row in rows}
    assert len(values) == len(rows) == 2 * 3 * (3 * 3 + 1)
    place = ("filter-1deg", "size")
    contrast, disparity = (values[*place, x, "sigma_deg"] for x in ("checkerboard", "disparity"))
    assert values[*place, None, "size_ratio"] == pytest.approx(disparity / contrast, rel=1e-4)
    assert disparity == pytest.approx(0.51**0.5, rel=0.05)
    assert "does not reproduce" in report.read_text()


@pytest.mark.parametrize(
    "words",
    ["--units 0", "--frames many", "--bar-width nan", "--size-range-deg 2 1", "--seed -1"],
)
def test_a_bad_option_is_one_message(tmp_path, capsys, words):
    assert main(["energy-model", str(tmp_path / "out"), *words.split()]) == 64
    (message,) = capsys.readouterr().err.splitlines()
    assert words.split()[0] in message
    assert not (tmp_path / "out").exists()


def test_an_unwritable_folder_is_one_message(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["energy-model", str(tmp_path / "file" / "out")]) == 73
    (message,) = capsys.readouterr().err.splitlines()
    assert "Cannot write" in message
