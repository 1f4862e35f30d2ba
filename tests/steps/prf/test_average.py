import json
from dataclasses import MISSING, fields

import nibabel as nib
import numpy as np
import pytest

from bids_stereo.analysis.prf.types import Hrf, PrfFit
from bids_stereo.io.files import write_bytes
from bids_stereo.io.record import Record, write_record
from bids_stereo.io.sections import read_section
from bids_stereo.steps.group import Group, GroupSelection
from bids_stereo.steps.prf.average import average_maps, store_on_fsaverage
from bids_stereo.steps.prf.stored import Fields, FittedTask, write_fields
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.steps.prf.fsaverage import COUNT, mesh, participant

REQUIRED = [own.name for own in fields(Record) if own.default is own.default_factory is MISSING]
BACK = mesh("sphere")[0][:, 1] < -70
HEIGHT = mesh("sphere")[0][:, 2] / 25


class Study:
    """Fits of the left hemisphere's back, from maps on fsaverage5."""

    def __init__(self, root):
        self.root, self.out, self.files = root, root / "out", {}

    def add(self, label, session="a", fine=False, **maps):
        folder = self.root / label / session
        given, parents = participant(folder, seed=int(label), fine=fine)
        units = np.flatnonzero(BACK[parents].all(axis=1))
        usual = {"x_deg": 3, "y_deg": HEIGHT, "sigma_deg": 1, "amplitude": 1, "r2": 0.9}
        maps = {**usual, "r2_heldout": 0.5, "ccnorm": np.nan, **maps}
        fit = {k: np.broadcast_to(v, COUNT)[parents[units]].mean(axis=1) for k, v in maps.items()}
        found = Fields(PrfFit(**fit), np.zeros((len(units), 3)), np.ones(len(units)), units)
        entities = {"sub": label, "ses": session, "task": "bars"}
        task = FittedTask(entities, "bars", True, 8, Hrf(), write_fields(folder / "f.npz", found))
        store_on_fsaverage(Workspace(folder, folder), task=task, **given)
        for name, file in staged_files(folder).items():
            self.files.setdefault(label, []).append(write_bytes(self.out / name, file.read_bytes()))
        record = dict.fromkeys(REQUIRED, "")
        files = {file.relative_to(self.out).as_posix(): "" for file in self.files[label]}
        write_record(self.out, label, Record(**record, files=files))

    def average(self, **selection):
        group = Group(self.out, dict.fromkeys(self.files, ()), 0, GroupSelection(**selection))
        return average_maps(group)

    def maps(self, hemi="L"):
        name = f"task-bars_hemi-{hemi}_space-fsaverage5_desc-prf_statmap.func.gii"
        return {own.meta["Name"]: own.data for own in nib.load(self.out / "group" / name).darrays}


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def test_a_map_comes_back_from_a_shuffled_and_finer_mesh(study):
    study.add("1", fine=True)
    (section,) = study.average()
    maps = study.maps()
    inner = mesh("sphere")[0][:, 1] < -75
    # Neighbours differ by up to 0.16, so a slip of one vertex would show.
    np.testing.assert_allclose(maps["y"][inner], HEIGHT[inner], atol=0.06)
    assert np.isnan(maps["y"][~BACK]).all()
    assert not study.maps("R")["participants"].any()
    assert section.figures
    assert not section.warnings


def test_positions_average_as_vectors_and_each_participant_counts_once(study):
    study.add("1", x_deg=-4, y_deg=1, sigma_deg=1)
    study.add("1", "b", x_deg=-4, y_deg=1, sigma_deg=2)
    study.add("2", x_deg=-4, y_deg=-1, sigma_deg=2.5, ccnorm=np.where(HEIGHT > 0, 0.9, 0.4))
    study.average()
    maps, both, one = study.maps(), BACK & (HEIGHT > 0), BACK & (HEIGHT <= 0)
    for name, of_both, of_one in (
        ("angle", 180, 165.96),
        ("sigma", 2, 1.5),
        ("participants", 2, 1),
    ):
        np.testing.assert_allclose(maps[name][both], of_both, atol=0.01)
        np.testing.assert_allclose(maps[name][one], of_one, atol=0.01)
    sidecar = next((study.out / "group").glob("*.json"))
    assert len(json.loads(sidecar.read_text())["Sources"]) == 3
    (section,) = study.average(sessions=["b"])
    assert "lack sub-2" in section.warnings[0]
    assert study.average(tasks=["other"]) == []


def test_fits_that_fail_on_held_out_runs_or_lie_outside_the_field_give_no_map(study):
    study.add("1", r2_heldout=np.random.default_rng(0).normal(-0.02, 0.02, COUNT), ccnorm=0.9)
    study.add("2", x_deg=9)
    study.add("3", r2_heldout=np.nan)
    (section,) = study.average()
    assert not study.maps()["participants"].any()
    assert not section.figures
    assert "No vertex has a reliable fit" in section.warnings[1]
    assert "reliability is unknown" in read_section(*study.files["3"]).warnings[0]
