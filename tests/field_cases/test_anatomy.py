"""Anatomy as labs keep it.

Cases that are tested elsewhere:

- A slab that is nearly in place, how far it moved, and a poor fit:
  steps/test_coregistration.py::test_a_good_fit_is_told_and_drawn_without_a_warning;
  preproc/test_boundary.py::test_a_poor_start_is_searched_from_and_a_better_start_is_preferred;
  preproc/test_coregister.py::test_noise_is_doubted_and_leaves_a_given_start_alone
- UNI with and without its inversions: steps/test_anatomy.py::test_a_unified_image_alone and
  test_t1_from_magnitude_and_phase;
  io/plan/test_anatomy.py::test_magnitudes_alone_name_what_is_missing
- Faulty MP2RAGE sidecars in the plan:
  io/plan/test_anatomy.py::test_a_faulty_sequence_costs_only_the_t1_map
- An oblique footer with a c_ras: io/test_surfaces.py::test_a_footer_turns_and_shifts_the_surface
- A rim or region on another grid:
  preproc/depth/test_rim.py::test_another_grid_gets_the_same_depth_up_to_the_edge;
  preproc/test_regions.py::test_a_ball_keeps_its_place_and_size_on_a_flipped_oblique_grid
- An edited mask: end_to_end/test_cortex.py::test_an_edited_region_redoes_only_what_depends_on_it
"""

import json
import shutil

import numpy as np
import pytest

from bids_stereo.core.space import Grid, Volume
from bids_stereo.io.images import read_volume, write_image
from bids_stereo.io.sections import read_section
from bids_stereo.io.transforms import read_transform, write_itk
from bids_stereo.preproc.masks import head_mask
from bids_stereo.simulate.truth import Truth
from bids_stereo.steps.anatomy_scan import Findings, read_scan
from bids_stereo.steps.layers import measure_rim
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.io.plan.test_anatomy import planned
from tests.simulate.studies import files, tiny_study

SMALL = {"runs": 1, "volumes": 1, "fieldmap": "none", "voxel_mm": 1.0, "surfaces": False}


def scanned(study):
    plan, told = planned(study)
    return read_scan(plan.scans[0], False, Findings()), told


@pytest.fixture(scope="module")
def mp2rage(tmp_path_factory):
    return tiny_study(tmp_path_factory.mktemp("mp2rage"), anatomy_kind="MP2RAGE", **SMALL)


@pytest.mark.parametrize("inversions", [True, False])
def test_a_bright_background_gives_the_mask_of_a_dark_one(mp2rage, tmp_path, inversions):
    maps, _ = scanned(mp2rage)
    noisy, tissues = maps["noisy"], Truth(mp2rage).volume("tissues").data
    assert noisy.data[tissues == 0].mean() > 1500
    if not inversions:
        write_image(tmp_path / "sub-01/anat/sub-01_UNIT1.nii", noisy)
        maps, _ = scanned(tmp_path)
    found, dark = head_mask(maps["t1w"]), head_mask(noisy.like(noisy.data * (tissues > 0)))
    assert found[np.isin(tissues, (4, 5))].mean() > 0.999
    assert 2 * (found & dark).sum() / (found.sum() + dark.sum()) > 0.95


@pytest.mark.parametrize(
    ("key", "value"),
    [("NumberShots", None), ("RepetitionTimeExcitation", "n/a"), ("InversionTime", 800)],
)
def test_a_faulty_sidecar_still_gives_the_t1w(mp2rage, tmp_path, key, value):
    study = shutil.copytree(mp2rage, tmp_path / "bids")
    for sidecar in files(study, "MP2RAGE.json"):
        sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {key: value}))
    (maps, told), (clean, _) = scanned(study), scanned(mp2rage)
    assert key in told and "t1" in clean and "t1" not in maps
    np.testing.assert_array_equal(maps["t1w"].data, clean["t1w"].data)


def test_the_report_counts_where_white_matter_touches_csf(tmp_path):
    codes = np.tile(np.uint8([2, 3, 3, 3, 1]), (8, 8, 1))
    codes[3, 3, 1:4] = 2
    rim = write_image(tmp_path / "rim.nii", Volume(codes, np.eye(4)))
    before, work = rim.read_bytes(), Workspace(tmp_path / "work", tmp_path)
    layers = measure_rim(work, entities={"sub": "01"}, rim=rim, model="equivol")
    depth = read_volume(layers.depth).data[codes == 3]
    assert depth.min() >= 0 and depth.max() <= 1
    (section,) = map(read_section, staged_files(work.root).values())
    assert "touches CSF at 1 voxels" in section.warnings[0]
    assert rim.read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_hand_made_registration_saved_on_windows_is_the_same(tmp_path, encoding):
    matrix, grid = np.eye(4), Grid((4, 4, 4), np.eye(4))
    matrix[:3, 3] = 1.5, -2, -3
    path = write_itk(tmp_path / "xfm.txt", matrix)
    path.write_bytes(path.read_text().replace("-", "\u2212").replace("\n", "\r\n").encode(encoding))
    found = read_transform(path, source=grid, target=grid)
    np.testing.assert_allclose(found @ matrix, np.eye(4), atol=1e-6)
