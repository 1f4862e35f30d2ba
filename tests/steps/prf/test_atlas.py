import gzip
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.freesurfer import write_geometry

from bids_stereo.io.atlases import read_atlas
from bids_stereo.io.plan.model import AtlasPlan
from bids_stereo.io.sections import read_section
from bids_stereo.io.surfaces import read_labels
from bids_stereo.steps.prf.atlas import carry_atlas
from bids_stereo.steps.workspace import Workspace
from tests.steps.prf.fsaverage import COUNT, mesh, participant, subdivided, write_codes

WANG = {"V3A": [17], "V3B": [16], "hV4": [7], "LO": [14, 15], "MTplus": [12, 13], "IPS0": [18]}


def carry(folder, atlas, given, vertices=COUNT):
    labels = carry_atlas(Workspace(folder, folder), entities={"sub": "01"}, atlas=atlas, **given)
    (section,) = folder.rglob("*section.json")
    found = {(own.hemi, own.name): read_labels(own, vertices)[own.name] for own in labels}
    return found, read_section(section)


@pytest.fixture
def wang(public_data):
    folder = public_data("retinotopy-atlas")
    files = {hemi: folder / f"{hemi.lower()}h.wang15_mplbl.v1_0.mgz" for hemi in "LR"}
    return AtlasPlan(files, wang2015=True)


@pytest.mark.parametrize(("hemis", "seed", "fine"), [("LR", None, False), ("R", 1, True)])
def test_fsaverage5_gets_the_atlas_itself(tmp_path, wang, hemis, seed, fine):
    given, parents = participant(tmp_path, hemis, seed, fine)
    found, section = carry(tmp_path, wang, given, len(parents))
    assert len(found) == 6 * len(hemis)
    for (hemi, name), members in found.items():
        codes = nib.MGHImage.from_bytes(gzip.decompress(wang.files[hemi].read_bytes())).get_fdata()
        truth = np.isin(codes.ravel()[parents], WANG[name])
        assert (truth == members[:, None]).any(axis=1).all()
    assert "Inferred" in section.summary[0]
    assert "nilearn's fsaverage5" in section.summary[0]
    assert len(section.warnings) == 2 - len(hemis)


@pytest.mark.parametrize("hemi", "LR")
def test_wangs_codes_give_areas_in_their_anatomical_order(wang, hemi):
    own, white_mm = read_atlas(wang, hemi), mesh("white", hemi)[0]
    centres = {name: white_mm[members[:COUNT]].mean(axis=0) for name, members in own.items()}
    outward_mm = [abs(centres[name][0]) for name in ("V3A", "V3B", "LO", "MTplus")]
    assert outward_mm == sorted(outward_mm)
    assert centres["hV4"][2] < centres["V3A"][2] < centres["IPS0"][2]


def test_the_subjects_folders_own_sphere_keeps_the_atlass_detail(tmp_path):
    given, parents = participant(tmp_path, fine=True)
    write_geometry(tmp_path / "lh.sphere", *subdivided(*mesh("sphere"))[:2])
    codes = np.random.default_rng(0).integers(0, 2, 163_842)
    atlas = AtlasPlan({"L": write_codes(tmp_path / "a.mgh", codes)}, {"V3A": (1,)})
    atlas = replace(atlas, fsaverage_spheres={"L": tmp_path / "lh.sphere"})
    found, section = carry(tmp_path, atlas, given, len(parents))
    np.testing.assert_array_equal(found["L", "V3A"], codes[: len(parents)])
    assert "40,962 values" in section.summary[0]
    assert "does not give V3B, hV4, LO, MTplus, IPS0" in section.warnings[0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda points, faces: (points[:-1], faces[:9]), "10,241 vertices, and the surface 10,242"),
        (lambda points, faces: (points, COUNT - 1 - faces), "different triangles"),
        (lambda points, faces: mesh("infl"), "not a sphere"),
    ],
)
def test_a_sphere_that_is_not_the_surfaces_is_named_and_skipped(tmp_path, make, cause):
    given, _ = participant(tmp_path)
    write_geometry(given["spheres"]["L"], *make(*mesh("sphere")))
    atlas = AtlasPlan({"L": write_codes(tmp_path / "a.mgz", np.ones(COUNT))}, {"V3A": (1,)})
    found, section = carry(tmp_path, atlas, given)
    assert not found
    assert cause in section.warnings[0]
    assert "L.sphere.reg" in section.warnings[0]
