import gzip

import nibabel as nib
import numpy as np
import pytest

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_header, read_series, read_volume, write_image

AFFINE = np.array([[-0.8, 0.6, 0, 5], [0.6, 0.8, 0, -7], [0, 0, 2, 1], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).uniform(30_000, 60_000, (6, 5, 4, 3))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("order", ["<", ">"])
def test_scaled_integers_are_read_as_nibabel_reads_them(tmp_path, kind, name, order):
    stored = kind(DATA, AFFINE, kind.header_class(endianness=order))
    stored.set_data_dtype(np.int16)
    stored.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 100))
    stored.to_filename(tmp_path / name)
    read = read_series(tmp_path / name)
    np.testing.assert_allclose(read.data, nib.load(tmp_path / name).get_fdata(), rtol=1e-6)
    np.testing.assert_allclose(read.data, DATA, atol=1)
    np.testing.assert_allclose(read.affine, AFFINE, atol=1e-6)


def test_written_headers_agree_with_themselves(tmp_path):
    stored = nib.load(write_image(tmp_path / "a.nii.gz", Volume(DATA, AFFINE), {"Units": "s"}, 2.5))
    np.testing.assert_allclose(stored.get_qform(), AFFINE, atol=1e-5)
    np.testing.assert_allclose(stored.get_sform(), AFFINE, atol=1e-5)
    assert stored.header.get_zooms()[3] == 2.5
    assert stored.header.get_xyzt_units() == ("mm", "sec")
    assert stored.get_data_dtype() == np.float32
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "a.nii.gz"]


def test_the_sform_wins_with_a_warning_and_no_form_is_refused(tmp_path):
    stored = nib.Nifti1Image(DATA, AFFINE)
    stored.set_qform(np.eye(4), code=1, update_affine=False)
    stored.to_filename(tmp_path / "a.nii")
    header = read_header(tmp_path / "a.nii")
    np.testing.assert_allclose(header.grid.affine, AFFINE, atol=1e-6)
    assert "disagree" in header.warnings[0].cause
    nib.Nifti1Image(DATA, None).to_filename(tmp_path / "b.nii")
    with pytest.raises(StereoError, match="left and right are unknown"):
        read_header(tmp_path / "b.nii")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda raw: b"", "empty"),
        (gzip.decompress, "not gzipped"),
        (lambda raw: raw[:-200], "cut short"),
        (lambda raw: gzip.compress(gzip.decompress(raw)[:-8]), "cut short"),
        (lambda raw: raw[:900] + bytes(4) + raw[904:], "damaged"),
        (lambda raw: gzip.compress(b"text" * 200), "not a NIfTI"),
    ],
)
def test_damage_is_named(tmp_path, damage, cause):
    path = write_image(tmp_path / "a.nii.gz", Volume(DATA, AFFINE))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StereoError, match=cause) as caught:
        read_series(path)
    assert (caught.value.problem.file, caught.value.problem.code) == (str(path), ExitCode.BAD_DATA)


def test_a_series_is_not_taken_for_a_volume(tmp_path):
    with pytest.raises(StereoError, match="3 volumes"):
        read_volume(write_image(tmp_path / "a.nii", Volume(DATA, AFFINE)))
