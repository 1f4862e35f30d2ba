from bids_stereo.analysis.disparity.population import MeasuredTuning
from bids_stereo.steps.disparity.population import report_population
from bids_stereo.steps.workspace import Workspace
from tests.steps.test_glm_and_decoding import section_of


def report(folder, tunings):
    work = Workspace(folder / "work", folder)
    report_population(work, {"sub": "01"}, "depth_acq-a", tunings)
    return section_of(work)


def test_rows_mark_extrapolation_and_a_bad_region_is_named(tmp_path):
    tunings = {"V3A": MeasuredTuning(3, 0.3, 15), "V1": MeasuredTuning(5, -1, 15)}
    section = report(tmp_path, tunings)
    values = {row.condition: row.value for row in section.rows}
    assert values["d=0"] < values["d=15"] < values["d=30,extrapolated"]
    assert {row.roi for row in section.rows} == {"V3A"}
    assert section.warnings[0].startswith("V1 has no population model")


def test_without_tuning_the_section_says_why(tmp_path):
    section = report(tmp_path, {})
    assert "no region has a usable tuning width" in section.summary[0] and not section.rows
