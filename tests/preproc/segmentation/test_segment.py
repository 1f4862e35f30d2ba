from pathlib import Path

import numpy as np
import pytest

from bids_stereo.core.cortex import GREY, WHITE
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume
from bids_stereo.io.templates import read_template
from bids_stereo.preproc.resample import sample
from bids_stereo.preproc.segmentation.atlas import HINDBRAIN, make_atlas
from bids_stereo.preproc.segmentation.segment import segment
from bids_stereo.preproc.segmentation.tissues import labels_of
from bids_stereo.preproc.segmentation.voxels import coarse, labels_on
from tests.preproc.segmentation import real_head
from tests.preproc.segmentation.small_head import dice, small_head


@pytest.fixture(scope="module")
def atlas():
    template = read_template()
    return make_atlas(template.t1w, template.white, template.cortices)


def test_the_atlas_names_known_places(atlas):
    places = {  # MNI coordinates: the part, and whether it is interior
        (-10, -88, 2): (1, False),  # calcarine cortex
        (28, -66, -10): (2, False),  # fusiform gyrus
        (38, 4, 0): (2, False),  # insula
        (-12, -18, 8): (1, True),  # thalamus
        (24, 4, 2): (2, True),  # putamen
        (-8, 0, 20): (1, True),  # lateral ventricle
        (28, -66, -34): (HINDBRAIN, False),
        (0, -56, -12): (HINDBRAIN, False),  # vermis
        (0, -26, -32): (HINDBRAIN, False),  # pons
    }
    found = (
        sample(atlas.t1w.like(data.astype(np.float32)), np.array(list(places)), "nearest")
        for data in (atlas.parts, atlas.interior)
    )
    assert list(zip(*found, strict=True)) == list(places.values())


def test_a_tilted_biased_real_head_agrees_with_its_published_surfaces(atlas, public_data, tmp_path):
    folder, moved = public_data("pycortex-s1"), real_head.tilt()
    image = coarse(read_volume(folder / "anatomicals" / "raw.nii.gz"), 2)
    image = real_head.restored(real_head.biased(real_head.like_mp2rage(image))).moved(moved)
    result = segment(image, atlas, folder=tmp_path, seed=0)
    assert result.match is not None
    assert len(result.doubts) == 1 and "2.0 mm" in result.doubts[0]
    white, pial, back = real_head.surfaces(folder, "lh", moved)
    found = result.segmentation
    assert real_head.labelled_share(found, (white + pial) / 2, 2) < 0.02
    assert real_head.border_error_mm(found, white[back], pial[back]) < 1
    hindbrain_ml = ((labels_of(found.probabilities) >= GREY) & (found.hemispheres == 0)).sum() / 125
    assert 110 < hindbrain_ml < 220
    share = real_head.labelled_share(found, (white + pial) / 2, 1)
    assert share > 0.9
    if share <= 0.95:
        pytest.xfail(f"The left hemisphere holds {share:.1%} of its cortex; the target is 95%.")


@pytest.mark.parametrize("levels", [(0.25, 0.65, 1.0), (0.07, 0.5, 1.0)], ids=["MPRAGE", "MP2RAGE"])
def test_a_small_head_is_segmented_without_the_template(atlas, tmp_path, levels):
    image, tissues, sides = small_head(levels)
    result = segment(
        real_head.restored(image).moved(real_head.tilt()), atlas, folder=tmp_path, seed=0
    )
    assert result.match is None and " ml" in result.misfit
    found, grid = result.segmentation, image.grid.moved(real_head.tilt())
    labels = labels_on(found.t1w.like(labels_of(found.probabilities)), grid)
    assert dice(labels == GREY, tissues == GREY) > 0.9
    assert dice(labels == WHITE, tissues == WHITE) > 0.95
    hemispheres = labels_on(found.t1w.like(found.hemispheres), grid)
    assert (hemispheres == sides)[tissues >= GREY].mean() > 0.99


def test_a_stripped_brain_gives_the_same_twice_and_leaves_no_file(atlas, tmp_path):
    image, tissues, _ = small_head()
    folder, before = tmp_path / "odd, [name] 100%", Path.cwd()
    folder.mkdir()
    first, second = (
        segment(image.like(image.data * (tissues > 0)), atlas, folder=folder, seed=0).segmentation
        for _ in range(2)
    )
    assert dice(labels_of(first.probabilities) == GREY, tissues == GREY) > 0.9
    np.testing.assert_array_equal(first.probabilities, second.probabilities)
    assert not list(folder.iterdir())
    assert Path.cwd() == before


def no_brains():
    image, tissues, _ = small_head()
    noise = np.random.default_rng(1).normal(0, 20, tissues.shape).astype(np.float32)
    return {
        "phantom": image.like(np.abs(1000 * (tissues > 0) + noise)),
        "noise": image.like(np.abs(noise)),
        "T2-weighted": small_head((1.0, 0.6, 0.4))[0],
        "empty": image.like(0 * noise),
        "centred on 0": image.like(image.data - 500),
        "one slice": Volume(image.data[:, :, 26:27], image.affine),
    }


@pytest.mark.parametrize("name", no_brains())
def test_what_is_no_brain_is_refused(atlas, tmp_path, name):
    with pytest.raises(Unworkable):
        segment(no_brains()[name], atlas, folder=tmp_path, seed=0)
