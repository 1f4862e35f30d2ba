import h5py
import pytest

from bids_stereo.core.errors import StereoError
from bids_stereo.io.recipes import read_recipe
from bids_stereo.io.text import read_json
from tests.io.oversized import CASES, apertures, mat73, text


@pytest.mark.parametrize("name", CASES)
def test_an_input_past_a_limit_is_refused(tmp_path, name):
    write, read, words = CASES[name]
    write(tmp_path / name)
    with pytest.raises(StereoError, match=words) as caught:
        read(tmp_path / name)
    assert caught.value.problem.file == str(tmp_path / name)
    (tmp_path / name).unlink()


def test_nesting_at_the_limit_is_read(tmp_path):
    text(('{"a":', 64), "1", ("}", 64))(tmp_path / "a.json")
    assert "a" in read_json(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("[decoding]\npermutations = 1_000_000_000", "permutations.*100000"),
        ("[decoding]\npermutations = true", "permutations.*true and false"),
        ("[decoding]\nvoxels = 99999999999999999999", "voxels.*limit"),
        ("[glm]\nhigh_pass_s = 0.008", "high_pass_s cannot be 0.008"),
        ("[glm.contrasts.a]\nnear = 1e300", "contrasts.*limit"),
        ("[trials]\nwindow_s = [4000, 8000]", "in seconds"),
        (f"[depth]\nsamples = {[n / 200 for n in range(200)]}", "at most 100"),
        ('[[exclude]]\nfiles = "sub-01\\func"', "write paths with /"),
        ("".join(f"key{n} = 1\n" for n in range(500)), "480 more faults"),
    ],
    ids=range(9),
)
def test_absurd_recipe_values_are_named(tmp_path, typed, words):
    (tmp_path / "r.toml").write_text(typed)
    with pytest.raises(StereoError, match=words):
        read_recipe(tmp_path / "r.toml")


def test_a_mat_file_cannot_point_into_other_files(tmp_path):
    mat73(tmp_path / "a.mat")
    (tmp_path / "other").write_bytes(bytes([0, 1] * 6))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        del file["images"]
        file.create_dataset("images", (3, 2, 2), "u1", external=str(tmp_path / "other"))
    with pytest.raises(StereoError, match="holds no array"):
        apertures(tmp_path / "a.mat")
