import pytest

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.recipe import Recipe
from bids_stereo.io import recipes
from bids_stereo.io.recipes import find_recipe, write_recipe
from tests.io.datasets import Dataset


def test_a_written_recipe_reads_back_equal(tmp_path):
    recipe = Recipe.model_validate(
        {
            "override": [{"files": "*", "metadata": {"SliceTiming": [0, 0.5]}}],
            "glm": {"contrasts": {"a b": {"near far": 1, "-3": -1}}},
        }
    )
    assert find_recipe(str(write_recipe(tmp_path / "r.toml", recipe)), tmp_path)[0] == recipe


def test_the_order_is_given_then_own_then_shipped_then_none(tmp_path, monkeypatch):
    data = Dataset(tmp_path / "bids")
    shipped = data.text("../lab.toml", 'doi = "10.18112/openneuro.ds1"\n[decoding]\nvoxels = 1')
    monkeypatch.setattr(recipes, "shipped_recipes", lambda: {"lab": shipped})
    assert find_recipe(None, data.root) == (Recipe(), "the defaults")
    data.json("dataset_description.json", {"DatasetDOI": "doi:10.18112/openneuro.ds1.v1.0.2"})
    assert find_recipe(None, data.root)[0].decoding.voxels == 1
    data.text("code/bids_stereo.toml", "[decoding]\r\nvoxels =\xa02".encode("utf-16"))
    assert find_recipe(None, data.root)[0].decoding.voxels == 2
    assert find_recipe("lab", data.root)[0].decoding.voxels == 1


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[glm]\nhigh_pas = 1", "glm.high_pas is unknown; the nearest legal key is high_pass_s"),
        ("[[exclude]]\nfile = 'a'", r"exclude\[1\].file is unknown.* files"),
        ("hrf = 'spm'", r"belongs under \[glm\]"),
        ("[glm]\nhrf = 'x'", "glm.hrf cannot be 'x'"),
        ("[glm]\nhrf = spm", "line 2"),
    ],
)
def test_faults_are_named(tmp_path, text, named):
    path = tmp_path / "r.toml"
    path.write_text(text)
    with pytest.raises(StereoError, match=named) as caught:
        find_recipe(str(path), tmp_path)
    assert (caught.value.problem.file, caught.value.problem.code) == (str(path), ExitCode.BAD_DATA)


def test_a_missing_recipe_is_not_replaced_by_the_defaults(tmp_path):
    with pytest.raises(StereoError) as caught:
        find_recipe(str(tmp_path / "absent.toml"), tmp_path)
    assert caught.value.problem.code == ExitCode.MISSING
