from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.recipe import Disparity, Templates
from bids_stereo.io.images import read_volume
from bids_stereo.steps.disparity import sessions, templates
from bids_stereo.steps.glm import FittedRun
from bids_stereo.steps.products import Layers, Slab
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.analysis.disparity.synthetic import COARSE, FINE
from tests.analysis.disparity.test_templates import SMALL, mixed
from tests.steps.test_glm_and_decoding import image, section_of


@pytest.fixture
def session(tmp_path, monkeypatch):
    """Makes sessions whose runs' fits are held in memory."""
    fits = {}
    for module in (sessions, templates):
        monkeypatch.setattr(module, "read_fit", lambda run: fits[run.fit])
    full = image(tmp_path / "full.nii.gz", np.ones(SMALL, np.uint8))
    empty = image(tmp_path / "empty.nii.gz", np.zeros(SMALL, np.uint8))

    def make(ses, levels, weights):
        entities, runs = {"sub": "01", "ses": ses, "task": "depth"}, []
        for number, effects in enumerate(mixed(weights, levels, ord(ses)).by_run):
            file = tmp_path / f"{ses}{number}"
            fits[file] = SimpleNamespace(
                conditions=tuple(f"{level:g}" for level in levels),
                effects=effects,
                noise_variance=np.ones(effects.shape[1]),
                percent=True,
            )
            runs.append(FittedRun(entities, file, file, file, file, (), ()))
        regions, slab = {"V3A": full, "V1": empty}, Slab({}, full, full)
        return sessions.Session(entities, "depth", tuple(runs), slab, Layers(), regions, {}, empty)

    return make


def run(folder, chosen, variant="default"):
    work = Workspace(folder / "work" / "templates", folder)
    templates.fit_templates(
        work,
        sessions=chosen,
        surfaces={},
        model="equivol",
        subsets=Disparity(permutations=99, subset_permutations=9),
        settings=Templates(variant=variant),
        seed=0,
    )
    return section_of(work), staged_files(work.root)


def test_maps_and_the_difference_show_the_truth(tmp_path, session):
    chosen = [session("b", COARSE, [1, 0.8, 0.3]), session("a", FINE, [1, 0.3, 0.3])]
    section, files = run(tmp_path, chosen)
    values = {(row.session, row.measure, row.condition): row.value for row in section.rows}
    assert len(values) == len(section.rows)
    difference = values["b+a", "weight_difference", "categorical,-36..36 minus -15..15"]
    assert difference == pytest.approx(0.5, abs=0.04)
    (name,) = (
        name for name in files if "ses-b" in name and "categorical" in name and "nii" in name
    )
    assert read_volume(files[name]).data == pytest.approx(0.8, abs=0.2)
    assert "exceed noise: tuned" in section.summary[0]
    assert all(warning.startswith("V1 of session") for warning in section.warnings)


def test_what_cannot_be_estimated_is_named(tmp_path, session):
    chosen = [session("a", (-5, 5), [1, 0, 0]), session("b", (3, 9, 15, 20), [1, 0, 0])]
    section, files = run(tmp_path, chosen, "paper")
    for cause in ("42%", "cannot tell the templates apart", "categorical weight cannot"):
        assert sum(cause in warning for warning in section.warnings) == 1
    assert not any("categorical" in name for name in files)


def test_each_template_is_drawn_on_flat_cortex(tmp_path, session, monkeypatch):
    xy_mm = np.argwhere(np.ones((6, 6))) + np.array([-6.0, 1])
    faces = Delaunay(xy_mm).simplices
    white, pial = (np.column_stack([xy_mm, np.full(36, z)]) for z in (0.5, 2.5))
    monkeypatch.setattr(templates, "read_surfaces", lambda _: {"L": Cortex(white, pial, faces)})
    np.savez(tmp_path / "patch.npz", vertices=np.arange(36), faces=faces, xy_mm=xy_mm)
    own = replace(session("a", FINE, [1, 0.3, 0.3]), patches={"V3A": {"L": tmp_path / "patch.npz"}})
    section, _ = run(tmp_path, [own])
    assert sum("Flat" in figure.file for figure in section.figures) == 3
