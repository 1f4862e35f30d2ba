from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.core.recipe import Columns, Eyes
from bids_stereo.steps.odc.geometry import measure_columns
from bids_stereo.steps.regions import read_patch
from tests.steps.odc.session import make_session, section_of, workspace


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    return make_session(tmp_path_factory.mktemp("columns"), runs=7, size_mm=12)


def measured(folder, session):
    work, settings = workspace(folder, "columns"), Columns(wavelengths=20, orientations=8)
    measure_columns(work, session=session, eyes=Eyes(depths=(0.3, 0.7)), settings=settings, seed=0)
    section = section_of(work)
    return section, {(row.roi, row.hemi, row.depth, row.measure): row for row in section.rows}


def test_columns_are_found_in_v1_alone(tmp_path, session):
    section, rows = measured(tmp_path, session)
    for hemi in ("L", "R", None):
        for depth in (0.3, 0.7, None):
            assert rows["V1", hemi, depth, "wavelength"].value == pytest.approx(3, rel=0.1)
            assert rows["V1", hemi, depth, "power"].p == 1 / 64
    assert rows["V1", "L", None, "orientation"].value == pytest.approx(120, abs=5)
    assert rows["V2", None, None, "wavelength"].value is None
    assert rows["V2", None, None, "wavelength_paper"].value is not None
    assert len(section.figures) == 5
    assert all("too small for wavelengths above" in warning for warning in section.warnings)


def test_a_distorted_patch_gives_power_but_no_lengths(tmp_path, session):
    patch = read_patch(session.patches["V1"]["L"])
    np.savez(file := tmp_path / "stretched.npz", **vars(replace(patch, xy_mm=1.5 * patch.xy_mm)))
    patches = {"V1": {**session.patches["V1"], "L": file}}
    section, rows = measured(tmp_path, replace(session, patches=patches, runs=session.runs[:2]))
    assert rows["V1", "L", None, "wavelength"].value is None
    assert rows["V1", "L", None, "power"].value > 0
    assert rows["V1", None, None, "wavelength"].value == pytest.approx(3, rel=0.1)
    for cause in ("V1 L: Flattening has distorted", "2 runs are too few", "no intervals"):
        assert cause in " ".join(section.warnings)


@pytest.mark.parametrize(
    ("field", "cause"),
    [("surfaces", "no surfaces"), ("patches", "flat patch"), ("runs", "One run")],
)
def test_the_cause_of_a_skip_is_named(tmp_path, session, field, cause):
    value = session.runs[:1] if field == "runs" else {}
    section, rows = measured(tmp_path, replace(session, **{field: value}))
    assert not rows and cause in section.warnings[0]
