import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import apply_affine
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import GivenHemisphere
from bids_stereo.io.sections import read_section
from bids_stereo.io.surfaces import read_mesh, write_mesh
from bids_stereo.io.transforms import write_itk
from bids_stereo.preproc.surface_check import matched_cortex, measure_fit
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.steps.surfaces import import_surfaces, read_surfaces
from bids_stereo.steps.workspace import Workspace, staged_files

MIRROR = np.diag([-1.0, 1, 1, 1])


def shift(*mm):
    matrix = np.eye(4)
    matrix[:3, 3] = mm
    return matrix


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("surfaces") / "bids"
    options = DisparityOptions(
        participants=2, sessions=1, runs=1, volumes=1, matrix=(24, 24, 4), fieldmap="none", seed=11
    )
    simulate("disparity", root, options)
    return root


@pytest.fixture
def given(study):
    surf = study / "derivatives" / "freesurfer" / "sub-01" / "surf"
    return {
        hemi: GivenHemisphere(surf / f"{side}.white", surf / f"{side}.pial")
        for hemi, side in (("L", "lh"), ("R", "rh"))
    }


@pytest.fixture
def run(study, tmp_path):
    def call(given, subject="sub-01", transform=None):
        work = Workspace(tmp_path / "work" / "step", study)
        t1w = next((study / subject).rglob("*_T1w.nii.gz"))
        found = import_surfaces(
            work, entities={"sub": "01"}, given=given, fsnative_to_t1w=transform, t1w=t1w
        )
        staged = staged_files(work.root)
        return read_surfaces(found), read_section(staged[max(staged)]), staged

    return call


def changed(files, folder, matrix, order=slice(None)):
    paths = []
    for kind, path in (("white", files.white), ("pial", files.pial)):
        points, faces = read_mesh(path)
        points = apply_affine(matrix, points)
        paths.append(write_mesh(folder / f"{path.name}.gii", points, faces[:, order], "L", kind))
    return GivenHemisphere(*paths)


def test_the_participants_own_surfaces_are_published(run, given):
    cortices, section, staged = run(given)
    assert not section.warnings
    np.testing.assert_allclose(cortices["R"].pial_mm, read_mesh(given["R"].pial)[0], atol=1e-4)
    assert f"{np.median(cortices['L'].thickness_mm):.2f} mm" in section.summary[1]
    assert {"sub-01/anat/sub-01_hemi-L_white.json", section.figures[0].file} <= set(staged)


def test_a_transform_is_applied_and_inward_faces_are_turned(run, given, tmp_path):
    t1w_to_fsnative = shift(6, -4, 3)
    t1w_to_fsnative[:3, :3] = Rotation.from_euler("z", 9, degrees=True).as_matrix()
    moved = changed(given["L"], tmp_path, t1w_to_fsnative, slice(None, None, -1))
    transform = write_itk(tmp_path / "from-fsnative_to-T1w_xfm.txt", t1w_to_fsnative)
    cortices, section, _ = run({"L": moved}, transform=transform)
    points, faces = read_mesh(given["L"].white)
    assert not section.warnings
    np.testing.assert_allclose(cortices["L"].white_mm, points, atol=1e-3)
    assert np.array_equal(cortices["L"].faces, faces)


@pytest.mark.parametrize("matrix", [MIRROR, shift(5, 0, 0), shift(0, 5, 0), shift(0, 0, 2)])
def test_misplaced_surfaces_are_dropped_by_name(run, given, tmp_path, matrix):
    wrong = changed(given["L"], tmp_path, matrix)
    cortices, section, _ = run({"L": wrong})
    assert not cortices
    assert str(wrong.white) in section.warnings[0]


def test_another_participants_surfaces_are_dropped(run, given):
    cortices, section, _ = run(given, "sub-02")
    assert not cortices
    assert ["another brain" in warning for warning in section.warnings] == [True, True]


@pytest.mark.parametrize("swap", [{"L": "R", "R": "L"}, {"L": "R"}, {"R": "L"}])
def test_hemispheres_on_the_wrong_side_are_dropped(run, given, swap):
    cortices, section, _ = run({hemi: given[other] for hemi, other in swap.items()})
    assert not cortices
    assert "other side of the head" in section.warnings[0]


def test_a_damaged_hemisphere_leaves_the_other_and_a_small_shift_is_told(run, given, tmp_path):
    (tmp_path / "rh.pial").write_bytes(given["R"].pial.read_bytes()[:999])
    damaged = GivenHemisphere(given["R"].white, tmp_path / "rh.pial")
    cortices, section, _ = run({"L": changed(given["L"], tmp_path, shift(0, 1, 0)), "R": damaged})
    assert list(cortices) == ["L"]
    assert "rh.pial: The file is damaged" in section.warnings[0]
    assert "1.0 mm away" in section.warnings[1]


def test_white_and_pial_must_belong_together(run, given):
    white, pial = read_mesh(given["L"].white), read_mesh(given["L"].pial)
    for other, cause in (
        ((pial[0][1:], pial[1]), "vertices"),
        ((pial[0], pial[1][1:]), "different triangles"),
        (read_mesh(given["R"].pial), "mm apart"),
        (white, "0.0 mm apart"),
        ((pial[0] + [0, 0, 5], pial[1]), "crosses"),
    ):
        with pytest.raises(Unworkable, match=cause):
            matched_cortex(white, other)
    assert not run({"L": GivenHemisphere(given["L"].pial, given["L"].white)})[0]


def test_a_real_brain_passes_only_in_its_place(public_data):
    root = public_data("pycortex-s1")
    t1w = read_volume(root / "anatomicals" / "raw.nii.gz")
    meshes = [read_mesh(root / "surfaces" / f"{kind}_rh.gii") for kind in ("wm", "pia")]
    own, mirrored, shifted = (
        measure_fit(matched_cortex(*((apply_affine(matrix, p), f) for p, f in meshes)), t1w)
        for matrix in (np.eye(4), MIRROR, shift(0, 3, 4))
    )
    assert not own.fault()
    assert own.offset_mm < 0.2
    assert mirrored.fault()
    assert shifted.fault()
