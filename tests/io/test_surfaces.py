import gzip

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.io import surfaces
from bids_stereo.io.images import read_header, read_volume
from bids_stereo.io.plan.model import SurfaceLabels
from tests.io.datasets import dangle
from tests.io.meshes import FACES, LIA, POINTS, write_freesurfer

AXES = Rotation.from_euler("xyz", (12, -7, 20), degrees=True).as_matrix() @ LIA
CENTRE = (3.0, -20.0, 11.0)
LABEL = "#!ascii label\n2\n1 0.0 20.0 0.0 0.5\n3 -5 -5 -5 0.0\n"


def in_scanner(points):
    """By nibabel's own two matrices of the volume that the surface was made from."""
    header = nib.freesurfer.mghformat.MGHHeader()
    header.set_data_shape((320, 300, 208))
    header["delta"], header["Mdc"], header["Pxyz_c"] = (0.7, 0.8, 0.9), AXES.T, CENTRE
    matrix = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    return nib.affines.apply_affine(matrix, points)


def regions(path, vertices=4, name="V1", hemi="L", only=()):
    found = surfaces.read_labels(SurfaceLabels(hemi, path, name, only), vertices)
    return {name: np.flatnonzero(members).tolist() for name, members in found.items()}


def test_a_footer_turns_and_shifts_the_surface(tmp_path):
    path = write_freesurfer(tmp_path / "lh.white", axes=AXES, centre=CENTRE)
    points, faces = surfaces.read_mesh(path)
    np.testing.assert_allclose(points, in_scanner(POINTS), atol=1e-3)
    assert np.array_equal(faces, FACES)
    assert surfaces.count_vertices(path) == 4


def test_a_footer_may_say_that_points_are_in_the_scanners_world(tmp_path):
    path = write_freesurfer(tmp_path / "lh.white", axes=AXES, centre=CENTRE)
    flag = b"\0\0\0\x02\0\0\0%c\0\0\0\x14valid"
    path.write_bytes(path.read_bytes().replace(flag % 0, flag % 1))
    np.testing.assert_allclose(surfaces.read_mesh(path)[0], POINTS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"valid": "0  # volume info invalid"}, "no valid"), ({"xras": np.zeros(3)}, "damaged")],
)
def test_an_unusable_footer_is_refused(tmp_path, changes, cause):
    with pytest.raises(StereoError, match=cause):
        surfaces.read_mesh(write_freesurfer(tmp_path / "lh.white", **changes))


@pytest.mark.parametrize(
    ("dataspace", "centre", "moved"), [(0, CENTRE, True), (1, CENTRE, False), (0, (0, 0, 0), False)]
)
def test_gifti_is_moved_only_if_it_holds_surface_ras(tmp_path, dataspace, centre, moved):
    image = nib.load(surfaces.write_mesh(tmp_path / "a.surf.gii", POINTS, FACES, "L", "white"))
    pointset = image.darrays[0]
    pointset.coordsys.dataspace = dataspace
    for row, values in zip("XYZC", (*AXES.T, centre), strict=True):
        for to, value in zip("RAS", values, strict=True):
            pointset.meta[f"VolGeom{row}_{to}"] = f"{value:f}"
    image.to_filename(tmp_path / "b.surf.gii")
    points, _ = surfaces.read_mesh(tmp_path / "b.surf.gii")
    np.testing.assert_allclose(points, in_scanner(POINTS) if moved else POINTS, atol=1e-3)
    assert surfaces.count_vertices(tmp_path / "b.surf.gii") == 4


def test_damaged_meshes_give_one_error(tmp_path):
    gifti = surfaces.write_mesh(tmp_path / "a.surf.gii", POINTS, FACES, "L", "pial")
    for path in (gifti, write_freesurfer(tmp_path / "lh.pial")):
        content = path.read_bytes()
        for length in (0, 2, 30, 60, len(content) // 2, len(content) - 12):
            path.write_bytes(content[:length])
            with pytest.raises(StereoError, match=path.name):
                surfaces.read_mesh(path)
    with pytest.raises(StereoError, match="missing point"):
        surfaces.read_mesh(write_freesurfer(tmp_path / "lh.pial", faces=FACES + 1))
    with pytest.raises(StereoError, match="datalad") as caught:
        surfaces.read_mesh(dangle(tmp_path / "lh.white"))
    assert caught.value.problem.code == ExitCode.MISSING


def test_written_files_are_read_by_nibabel(tmp_path):
    flat = nib.load(surfaces.write_mesh(tmp_path / "a.surf.gii", POINTS[:, :2], FACES, "R", "flat"))
    np.testing.assert_array_equal(flat.agg_data("pointset"), POINTS * [1, 1, 0])
    assert flat.darrays[0].meta["AnatomicalStructurePrimary"] == "CortexRight"
    values = np.array([[1, np.nan, 3, 4], [5, 6, np.nan, 8]])
    series = nib.load(surfaces.write_vertex_data(tmp_path / "a.func.gii", values, "L", tr_s=1.5))
    np.testing.assert_array_equal(series.agg_data(), values.T)
    assert float(series.darrays[0].meta["TimeStep"]) == 1500
    path = surfaces.write_vertex_data(tmp_path / "b.func.gii", values, "L", names=["a<b", "c"])
    assert [array.meta["Name"] for array in nib.load(path).darrays] == ["a<b", "c"]


def test_a_written_label_is_read_back_for_its_own_mesh_only(tmp_path):
    path = surfaces.write_label(tmp_path / "a.label.gii", POINTS[:, 0] == 0, "L", "my area")
    assert regions(path) == {"V1": [1, 2]}
    assert regions(path, name=None) == {"myArea": [1, 2]}
    with pytest.raises(StereoError, match="another mesh"):
        regions(path, vertices=5)
    with pytest.raises(StereoError, match="CortexLeft"):
        regions(path, hemi="R")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_label_saved_on_windows_is_the_same(tmp_path, encoding):
    (tmp_path / "a.label").write_bytes(LABEL.replace("\n", " \r\n\r\n").encode(encoding))
    assert regions(tmp_path / "a.label") == {"V1": [1, 3]}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\n2\n", "\n3\n", "declares 3"),
        ("\n3 ", "\n4 ", "another mesh"),
        ("\n3 ", "\n-1 ", "in a volume"),
        ("\n3 ", "\n2.5 ", "Line 4"),
        (" -5 0.0\n", "", "Line 4"),
    ],
)
def test_a_faulty_label_is_named(tmp_path, old, new, cause):
    (tmp_path / "a.label").write_text(LABEL.replace(old, new))
    with pytest.raises(StereoError, match=cause):
        regions(tmp_path / "a.label")


def test_parcels_get_legal_and_distinct_names(tmp_path):
    path = tmp_path / "a.annot"
    colours = np.array([[25, 5, 25, 0], [1, 2, 3, 0], [9, 9, 9, 0]])
    nib.freesurfer.write_annot(path, np.array([0, 1, 2, 2]), colours, ["unknown", "V3_a", "V3a"])
    assert regions(path) == {"V3AV2": [1], "V3a": [2, 3]}
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(StereoError, match="damaged"):
        regions(path)


def test_freesurfers_own_files(public_data):
    root = public_data("freesurfer-formats")
    label = root / "ds000005" / "lh.V1_exvivo.label"
    assert regions(label, 200_000) == {"V1": sorted(nib.freesurfer.read_label(label))}
    annot = root / "fsaverage" / "label" / "lh.aparc.annot"
    keys, _, names = nib.freesurfer.read_annot(annot)
    cuneus = np.flatnonzero(keys == names.index(b"cuneus")).tolist()
    assert regions(annot, 163_842, None, only=("cuneus",)) == {"cuneus": cuneus}
    assert len(regions(annot, 163_842, None)) == 34
    with pytest.raises(StereoError, match="no valid volume geometry"):
        surfaces.read_mesh(root / "fsleyes" / "lh.pial")
    with pytest.raises(StereoError, match="not a mesh"):
        surfaces.read_mesh(root / "fsleyes" / "lh.curv")
    aseg = root / "fsaverage" / "mri" / "aseg.mgz"
    np.testing.assert_allclose(read_header(aseg).grid.affine, nib.load(aseg).affine, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int32, np.float32])
def test_mgz_agrees_with_nibabel(tmp_path, dtype):
    data = np.arange(60).reshape(3, 4, 5).astype(dtype)
    affine = nib.affines.from_matvec(AXES * [0.7, 0.8, 0.9], CENTRE)
    path = tmp_path / "aseg.mgz"
    nib.MGHImage(data, affine).to_filename(path)
    np.testing.assert_array_equal(read_volume(path).data, data)
    np.testing.assert_allclose(read_volume(path).affine, affine, atol=1e-4)
    whole = gzip.decompress(path.read_bytes())
    for content in (whole[:100], whole[:300], whole[:28] + b"\0\0" + whole[30:]):
        path.write_bytes(gzip.compress(content))
        with pytest.raises(StereoError, match=path.name):
            read_volume(path)
