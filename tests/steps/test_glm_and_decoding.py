import json

import numpy as np
import pytest

from bids_stereo.core.recipe import Decoding, Glm
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume, write_image
from bids_stereo.io.sections import read_section
from bids_stereo.io.text import read_numbers, write_table
from bids_stereo.steps.decoding import decode_task
from bids_stereo.steps.glm import fit_run, fit_task, read_fit
from bids_stereo.steps.products import PreprocessedRun, Slab
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.analysis.glm.runs import ar_noise, blocks, responses

SHAPE = (7, 6, 5)
TASK = {"sub": "01", "ses": "a", "task": "look"}
CLASSES = ("near far", "-3")
SETTINGS = Glm(contrasts={"near far": {"near far": 1, "-3": -1}, "typo": {"-3": 1, "neer": -1}})
TRUTH = dict(zip(CLASSES, np.random.default_rng(0).normal(0, 1, (2, 210)), strict=True))


def image(path, data):
    return write_image(path, Volume(data, np.diag([-1.0, 1, 1, 1])))


def fit(folder, slab, number, column="trial_type"):
    rng = np.random.default_rng(number)
    events = blocks([str(name) for name in rng.permutation(CLASSES * 5)], gap_s=12)
    series = 5 * (100 + responses(events, TRUTH) + 0.2 * ar_noise(rng, 100, 210, 0.3))
    series[:2] *= 2
    series[50, -1] = np.nan
    bold = image(folder / f"run-{number}.nii.gz", series.T.reshape(*SHAPE, 100))
    confounds = write_table(folder / f"{number}.tsv", ["trans_x", "csf"], rng.random((100, 2)))
    entities = {**TASK, "run": str(number)}
    run = PreprocessedRun(entities, bold, 98, 3.0, 0.0, 2, confounds, slab.mask, slab.mask)
    work = Workspace(folder / "work" / f"{column}{number}", folder)
    return fit_run(work, run=run, slab=slab, events=events, column=column, settings=SETTINGS)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    mask = image(folder / "mask.nii.gz", np.arange(210).reshape(SHAPE) > 0)
    slab = Slab({"space": "T1w"}, mask, mask)
    return folder, slab, [fit(folder, slab, number) for number in (1, 2, 3)]


def section_of(work):
    files = staged_files(work.root)
    (file,) = (files[name] for name in files if name.endswith("_section.json"))
    section = read_section(file)
    assert all(figure.file in files for figure in section.figures)
    return section


def test_the_design_table_has_what_was_fitted(study):
    table = read_numbers(study[2][0].design)
    assert {"trial_type.-3", "trial_type.near far", "trans_x"} < set(table)
    assert "csf" not in table and len(table["constant"]) == 96


def test_without_the_column_all_events_are_one_condition(study):
    assert read_fit(fit(*study[:2], 4, column="absent")).conditions == ("event",)


def test_maps_show_the_truth_in_its_place(study):
    folder, slab, fits = study
    work = Workspace(folder / "work" / "task", folder)
    fit_task(work, entities=TASK, label="look", fits=fits, slab=slab, settings=SETTINGS)
    near, far = TRUTH.values()
    truths = {"nearFar": near, "minus3": far, "nearFarContrast": near - far}
    files = staged_files(work.root)
    for name, truth in {**truths, "allConditions": (near + far) / 2}.items():
        stem = f"sub-01/ses-a/func/sub-01_ses-a_task-look_space-T1w_contrast-{name}_stat-effect"
        effect = read_volume(files[f"{stem}_statmap.nii.gz"]).data.ravel()
        assert np.isnan(effect[[0, -1]]).all()
        np.testing.assert_allclose(effect[1:-1], truth[1:-1], atol=0.25)
        assert json.loads(files[f"{stem}_statmap.json"].read_text())["Units"] == "percent"
    assert sum(name.endswith(".nii.gz") for name in files) == 16
    (warning,) = section_of(work).warnings
    assert "typo" in warning and "neer" in warning


def decoded(study, name, runs):
    folder, slab, fits = study
    regions = {"V1": slab.mask, "off": image(folder / "off.nii.gz", np.zeros(SHAPE, bool))}
    work = Workspace(folder / "work" / name, folder)
    given = {"entities": TASK, "label": "look", "slab": slab, "regions": regions, "seed": 0}
    decode_task(work, fits=fits[:runs], settings=Decoding(permutations=99), **given)
    return section_of(work)


def test_decoding_reports_each_region_or_why_not(study):
    section = decoded(study, "decode", 3)
    (row,) = section.rows
    assert (row.session, row.task, row.roi, row.condition) == ("a", "look", "V1", "all")
    assert (row.value, row.p, row.n) == (1.0, 0.01, 30)
    assert 0.8 < row.ci_low < 1 and row.null == pytest.approx(0.5, abs=0.05)
    (warning,) = section.warnings
    assert "off" in warning and "no voxel" in warning


def test_one_run_is_skipped_with_its_cause(study):
    section = decoded(study, "single", 1)
    assert not section.rows and not section.methods
    assert "only one run" in section.warnings[0]
