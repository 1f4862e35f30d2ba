import nibabel as nb
import nitransforms as nt
import numpy as np
import pytest
from nitransforms.io import fsl, itk, lta
from nitransforms.resampling import apply

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Grid, apply_affine
from bids_stereo.io.transforms import read_transform, write_itk
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix

BOLD = Grid((20, 22, 18), np.diag([-2.0, 2, 2, 1]))
T1W = Grid((44, 44, 44), nb.affines.from_matvec(np.eye(3), [-42, 0, 0]))
BOLD_TO_T1W = rigid_matrix([3, -2, 4, 0.1, -0.2, 0.15], BOLD.center_mm)
ITK = (
    "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
    "Parameters: {}\nFixedParameters: {}\n"
)


def grids_of(path):
    transform = lta.FSLinearTransformArray.from_filename(path).xforms[0]
    ends = transform["src"], transform["dst"]
    return [Grid(tuple(end["volume"]), end.as_affine()) for end in ends]


def read(path):
    return read_transform(path, source=BOLD, target=T1W)


@pytest.mark.parametrize(
    ("stem", "others"),
    [
        ("nitransforms/from-fsnative_to-bold_mode-image", [".fsl", ".tfm", "_type-ras2ras.lta"]),
        ("nitransforms/from-scanner_to-bold_mode-image", [".fsl", ".tfm", "_type-ras2ras.lta"]),
        ("nitransforms/from-fsnative_to-scanner_mode-image", [".fsl", ".tfm"]),
        ("nitransforms/from-scanner_to-fsnative_mode-image", [".fsl", ".tfm"]),
        ("niworkflows/mri_coreg", ["-lta_convert.mat", "-lta_convert.txt"]),
    ],
)
def test_all_forms_of_a_published_transform_agree(public_data, stem, others):
    folder = public_data("transforms")
    source, target = grids_of(folder / f"{stem}.lta")
    points = apply_affine(source.affine, np.argwhere(np.ones((2, 2, 2))) * source.shape)
    first, *rest = (
        read_transform(folder / f"{stem}{end}", source=source, target=target)
        for end in [".lta", *others]
    )
    for matrix in rest:
        assert displacement_mm(first, matrix, points) < 0.001


def test_an_lta_that_runs_the_other_way_is_known_by_its_grids(public_data):
    path = public_data("transforms") / "niworkflows/mri_coreg.lta"
    bold, t1w = grids_of(path)
    there = read_transform(path, source=bold, target=t1w)
    back = read_transform(path, source=t1w, target=bold)
    np.testing.assert_allclose(there @ back, np.eye(4), atol=1e-6)


def test_a_written_coregistration_brings_the_bold_onto_the_t1w(tmp_path):
    path = write_itk(tmp_path / "from-boldref_to-T1w_xfm.txt", np.linalg.inv(BOLD_TO_T1W))
    spot_mm = BOLD.center_mm + np.array([4, 2, -3])
    blob = np.exp(-np.sum((BOLD.points() - spot_mm) ** 2, axis=1) / 18).reshape(BOLD.shape)
    moved = apply(
        nt.linear.load(path),
        nb.Nifti1Image(blob, BOLD.affine),
        reference=nb.Nifti1Image(np.zeros(T1W.shape), T1W.affine),
    )
    found_mm = np.average(T1W.points(), axis=0, weights=moved.get_fdata().ravel())
    np.testing.assert_allclose(found_mm, apply_affine(BOLD_TO_T1W, spot_mm), atol=0.02)
    np.testing.assert_allclose(read(path), BOLD_TO_T1W, atol=1e-4)


def test_a_series_keeps_its_order_and_is_no_single_transform(tmp_path):
    series = np.stack([np.eye(4), BOLD_TO_T1W, BOLD_TO_T1W @ BOLD_TO_T1W])
    path = write_itk(tmp_path / "hmc.txt", series)
    np.testing.assert_allclose(nt.linear.load(path).matrix, series, atol=1e-4)
    with pytest.raises(StereoError, match="3 transforms"):
        read(path)


def test_the_two_kinds_of_mat_are_told_by_content(tmp_path):
    t1w_to_bold = np.linalg.inv(BOLD_TO_T1W)
    bold, t1w = (nb.Nifti1Image(np.zeros(grid.shape), grid.affine) for grid in (BOLD, T1W))
    itk.ITKLinearTransform.from_ras(t1w_to_bold).to_filename(tmp_path / "a.mat")
    flirt = fsl.FSLLinearTransform.from_ras(t1w_to_bold, moving=bold, reference=t1w)
    flirt.to_filename(tmp_path / "b.mat")
    for name in ("a.mat", "b.mat"):
        np.testing.assert_allclose(read(tmp_path / name), BOLD_TO_T1W, atol=1e-4)


def test_itk_turns_about_its_fixed_parameters(tmp_path):
    path = tmp_path / "turn.tfm"
    path.write_text(ITK.format("0 -1 0 1 0 0 0 0 1 0 0 0", "10 20 0"))
    np.testing.assert_allclose(apply_affine(read(path), [-10, -20, 5]), [-10, -20, 5], atol=1e-5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "damaged"),
        ("\0\1\2 not MATLAB", "damaged"),
        ("1 0 0 0\n0 1 0 0\n0 0 1", "damaged"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n1 2 3 1", "damaged"),
        ("type = 0\nnxforms = 1\nsrc volume info\n", "damaged"),
        (ITK.format("1 0 0 0 1 0 0 0 1 0 nan 0", "0 0 0"), "damaged"),
        (ITK.format("0 0 0 1 2 3", "0 0 0"), "damaged"),
        ("1 0 0 0\n0 1 0 0\n0 0 0 0\n0 0 0 1", "singular"),
        (ITK.format("1 0 0 0 1 0 0 0 0 0 0 0", "0 0 0"), "singular"),
        (ITK.format("-1 0 0 0 1 0 0 0 1 0 0 0", "0 0 0"), "mirrors"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    path = tmp_path / "xfm.mat"
    path.write_text(content)
    with pytest.raises(StereoError, match=cause) as caught:
        read(path)
    assert caught.value.problem.file == str(path)


def test_a_missing_file_has_its_own_exit_code(tmp_path):
    with pytest.raises(StereoError) as caught:
        read(tmp_path / "none.lta")
    assert caught.value.problem.code == ExitCode.MISSING
