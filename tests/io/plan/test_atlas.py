import nibabel as nib
import numpy as np
import pytest
from nibabel.freesurfer import write_annot

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.io.atlases import read_atlas
from bids_stereo.io.plan.model import AtlasPlan
from bids_stereo.io.surfaces import write_mesh
from tests.io.datasets import Dataset, errors, warnings
from tests.io.meshes import FACES, POINTS, write_freesurfer
from tests.steps.prf.fsaverage import COUNT, write_codes

CODES = np.arange(COUNT) % 26
RECIPE = {"atlas": {"left": "code/lh.mgz", "table": "wang2015"}}


@pytest.fixture
def study(data):
    data.bold()
    data.t1w()
    for name in ("lh.white", "lh.pial"):
        write_freesurfer(data.root / "derivatives/freesurfer/sub-01/surf" / name)
    write_codes(data.root / "code/lh.mgz", CODES)
    return data


def test_the_atlas_needs_a_sphere_and_takes_fsaverages_if_it_is_there(study):
    participant = study.participant(RECIPE)
    assert participant.cortex.atlas is None
    assert "sphere.reg" in warnings(participant)
    sphere = study.text("derivatives/freesurfer/sub-01/surf/lh.sphere.reg", "content")
    assert study.participant().cortex.spheres == {"L": sphere}
    assert study.participant(RECIPE).cortex.atlas.fsaverage_spheres == {}
    template = study.text("derivatives/freesurfer/fsaverage/surf/lh.sphere", "content")
    expected = AtlasPlan({"L": study.root / "code/lh.mgz"}, {}, True, {"L": template})
    assert study.participant(RECIPE).cortex.atlas == expected


@pytest.mark.parametrize("space", ["", "space-fsaverage_"])
def test_smripreps_surfaces_take_its_sphere_on_fsaverage_alone(study, tmp_path, space):
    made = Dataset(tmp_path / "smriprep")
    t1w = made.t1w("sub-01_desc-preproc")
    for kind in ("white", "pial", "space-fsLR_desc-reg_sphere", f"{space}desc-reg_sphere"):
        assert not study.participant(derivatives=(made.root,)).cortex.spheres
        path = t1w.with_name(f"sub-01_hemi-L_{kind}.surf.gii")
        write_mesh(path, POINTS, FACES, "L", "white")
    assert study.participant(derivatives=(made.root,)).cortex.spheres == {"L": path}


def test_faults_of_the_recipe_show_in_the_plan(study):
    missing = study.participant({"atlas": {"left": "code/none.mgz"}})
    assert [own.code for own in missing.all_problems() if own.fatal] == [ExitCode.MISSING]
    assert "what its codes mean" in errors(study.participant({"atlas": {"left": "code/lh.mgz"}}))
    assert "name says otherwise" in errors(study.participant({"atlas": {"right": "code/lh.mgz"}}))
    half = {"atlas": {"left": "code/lh.mgz", "codes": {"V3A": [17], "LO1": [15]}}}
    assert "codes of LO1" in warnings(study.participant(half))


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        (CODES % 13, "not those of Wang"),
        (CODES * 2, "not those of Wang"),
        (CODES / 7, "fractions"),
        (CODES[1:], "not on fsaverage"),
    ],
)
def test_another_map_is_not_taken_for_wangs(tmp_path, codes, cause):
    with pytest.raises(StereoError, match=cause):
        read_atlas(AtlasPlan({"L": write_codes(tmp_path / "a.mgz", codes)}, wang2015=True), "L")


@pytest.mark.parametrize("name", ["a.annot", "a.label.gii"])
def test_a_files_own_names_are_used_and_parts_are_joined(tmp_path, name):
    names, keys = ["unknown", "V3a", "MST", "hMT", "LO1"], np.arange(COUNT, dtype=np.int32) % 5
    if name.endswith("annot"):
        write_annot(tmp_path / name, keys, np.arange(20).reshape(5, 4), names)
    else:
        image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(keys, "NIFTI_INTENT_LABEL")])
        for key, text in enumerate(names):
            image.labeltable.labels.append(nib.gifti.GiftiLabel(key))
            image.labeltable.labels[-1].label = text
        image.to_filename(tmp_path / name)
    areas = read_atlas(AtlasPlan({"L": tmp_path / name}), "L")
    assert {area: set(keys[own]) for area, own in areas.items()} == {"V3A": {1}, "MTplus": {2, 3}}
