import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.recipe import Segmenting
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume, write_image
from bids_stereo.io.sections import read_section
from bids_stereo.io.segmentations import read_labelled
from bids_stereo.preproc.segmentation.tissues import labels_of
from bids_stereo.steps.products import PreparedAnatomy
from bids_stereo.steps.segmentation import combine_segmentations, read_segmentation, segment_anatomy
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.preproc.segmentation.real_head import restored
from tests.preproc.segmentation.small_head import dice, small_head

ENTITIES = {"sub": "01"}
IMAGE, TISSUES, SIDES = small_head()


def workspace(folder):
    (folder / "work" / "step").mkdir(parents=True)
    return Workspace(folder / "work" / "step", folder)


def warnings_of(work):
    (path,) = (path for name, path in staged_files(work.root).items() if "section" in name)
    return " ".join(read_section(path).warnings)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    work, anatomy = workspace(folder), PreparedAnatomy(write_image(folder / "T1w.nii.gz", IMAGE))
    return work, anatomy, segment_anatomy(work, entities=ENTITIES, anatomy=anatomy, seed=0)


@pytest.fixture
def combine(first, tmp_path):
    def run(ours=first[2], not_brain=None, others=(), corrections=None, **settings):
        work = workspace(tmp_path)
        stored = combine_segmentations(
            work,
            entities=ENTITIES,
            ours=ours,
            anatomy=PreparedAnatomy(first[1].t1w, not_brain),
            others=others,
            corrections=corrections or {},
            settings=Segmenting(**settings),
        )
        return work, stored and read_segmentation(stored)

    return run


def dseg(folder, tissues, codes=(0, 3, 1, 2), made_by="sMRIPrep"):
    path = folder / "sub-01" / "anat" / "sub-01_dseg.nii.gz"
    write_image(path, restored(IMAGE.like(np.array(codes, np.uint8)[tissues])))
    description = {"GeneratedBy": [{"Name": made_by}]}
    (folder / "dataset_description.json").write_text(json.dumps(description))
    return path


def box(x, y, z):
    mask = np.zeros(TISSUES.shape, bool)
    mask[x : x + 3, y : y + 3, z : z + 3] = True
    return mask


def test_the_misfit_is_told_and_the_bias_removed(first):
    work, _, stored = first
    assert "does not fit" in warnings_of(work) and "MNI152" in warnings_of(work)
    assert "sub-01/anat/sub-01_desc-n4_T1w.nii.gz" in staged_files(work.root)
    core = ndimage.binary_erosion(TISSUES == WHITE)
    before, after = (
        d[core].std() / d[core].mean() for d in (IMAGE.data, read_volume(stored.t1w).data)
    )
    assert after < before / 3


def test_a_phantom_gives_none_and_a_warning(tmp_path):
    path = write_image(tmp_path / "T1w.nii.gz", IMAGE.like(100.0 * (TISSUES > 0)))
    work = workspace(tmp_path)
    assert segment_anatomy(work, entities=ENTITIES, anatomy=PreparedAnatomy(path), seed=0) is None
    assert "not segmented" in warnings_of(work)


def test_alone_ours_is_published_as_it_is_with_its_codes(first, combine):
    work, found = combine()
    np.testing.assert_array_equal(found.probabilities, read_segmentation(first[2]).probabilities)
    files = staged_files(work.root)
    labels = read_volume(files["sub-01/anat/sub-01_desc-voted_dseg.nii.gz"]).data
    np.testing.assert_array_equal(labels, labels_of(found.probabilities))
    assert "2\tGray Matter" in files["sub-01/anat/sub-01_desc-voted_dseg.tsv"].read_text()
    mask = read_volume(files["sub-01/anat/sub-01_desc-brain_mask.nii.gz"]).data
    np.testing.assert_array_equal(mask, labels > 0)
    assert not warnings_of(work)


@pytest.mark.parametrize(("weight", "winner"), [(0.5, WHITE), (2, GREY)])
def test_the_heavier_program_wins(combine, tmp_path, weight, winner):
    spot = box(20, 27, 25)
    _, found = combine(others=(dseg(tmp_path, np.where(spot, GREY, TISSUES)),), other_weight=weight)
    assert (labels_of(found.probabilities)[spot] == winner).all()
    np.testing.assert_allclose(found.probabilities[spot][:, 1], weight / (1 + weight), atol=0.02)


def test_hand_made_masks_outweigh_all_and_contradictions_are_named(combine, tmp_path):
    inside, beyond, dura, both = box(20, 27, 25), box(1, 27, 25), box(46, 27, 25), box(46, 21, 25)
    masks = {"gm": inside | beyond | both, "outside": both, "wm": box(0, 0, 0) & inside}
    paths = {
        kind: (write_image(tmp_path / f"{kind}.nii.gz", restored(IMAGE.like(mask))),)
        for kind, mask in masks.items()
    }
    work, found = combine(
        others=(dseg(tmp_path, TISSUES),),
        not_brain=write_image(tmp_path / "dura.nii.gz", IMAGE.like(dura | inside)),
        corrections=paths,
        other_weight=100,
    )
    labels = labels_of(found.probabilities)
    assert (labels[inside | beyond] == GREY).all() and (found.hemispheres[beyond] == 1).all()
    assert (labels[dura] == CSF).all() and (labels[both] == WHITE).all()
    np.testing.assert_array_equal(found.fixed, GREY * (inside | beyond) + CSF * dura)
    assert "gm.nii.gz and outside.nii.gz contradict each other in 27 voxels" in warnings_of(work)
    assert "wm.nii.gz marks no voxel" in warnings_of(work)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tissues": TISSUES, "made_by": "mine"}, "Nothing says which"),
        ({"tissues": TISSUES, "codes": (0, 3, 2, 1)}, "no brighter"),
        ({"tissues": np.roll(TISSUES, 6, axis=1)}, "left out"),
    ],
)
def test_a_doubtful_segmentation_is_left_out(first, combine, tmp_path, options, cause):
    work, found = combine(others=(dseg(tmp_path, **options),))
    assert cause in warnings_of(work)
    np.testing.assert_array_equal(found.probabilities, read_segmentation(first[2]).probabilities)


def test_a_table_gives_the_codes_and_one_program_suffices(combine, tmp_path):
    path = dseg(tmp_path, TISSUES, codes=(0, 7, 5, 9))
    (tmp_path / "dseg.tsv").write_text("index\tname\n5\tGrey matter\n9\tWM\n7\tCSF\n")
    work, found = combine(ours=None, others=(path,))
    assert dice(labels_of(found.probabilities) == GREY, TISSUES == GREY) > 0.999
    assert (found.hemispheres == SIDES)[TISSUES >= GREY].all()
    assert "plane of best symmetry" in warnings_of(work)


def test_an_aseg_replaces_the_midline(combine, tmp_path):
    codes = np.array([[0, 0, 3, 2], [0, 0, 42, 41]], np.int32)[SIDES - 1, TISSUES]
    codes[box(20, 27, 25)], codes[box(46, 27, 25)] = 10, 46
    aseg = restored(Volume(codes, IMAGE.affine))
    nib.MGHImage(aseg.data, aseg.affine).to_filename(tmp_path / "aseg.mgz")
    _, found = combine(others=(tmp_path / "aseg.mgz",))
    np.testing.assert_array_equal(found.interior, codes == 10)
    assert not found.hemispheres[codes == 46].any() and (found.hemispheres[codes == 42] == 2).all()


def test_without_any_segmentation_corrections_are_said_to_be_unused(first, combine):
    work, found = combine(ours=None, corrections={"gm": (first[1].t1w,)})
    assert found is None and "not used" in warnings_of(work)


def test_fsaverages_aseg_has_its_left_on_the_left(public_data):
    aseg = read_labelled(public_data("freesurfer-formats") / "fsaverage" / "mri" / "aseg.mgz")
    left, right, hind = (aseg.tissues.grid.points(aseg.parts == p).mean(axis=0) for p in (1, 2, 3))
    assert left[0] < -20 and right[0] > 20 and hind[2] < left[2] - 30
    assert (aseg.tissues.data[aseg.parts > 0] > 0).all()
