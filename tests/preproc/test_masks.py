import nibabel as nib
import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.preproc.masks import head_mask
from tests.preproc.waves import coil, head, inside, scan, slab


def image(grid, radius_mm, **options):
    series = scan(grid, [np.eye(4)], lambda points: head(points, radius_mm), **options)
    return series.like(series.data[..., 0])


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize("slices", [1, 5, 16])
@pytest.mark.parametrize(("bias", "snr"), [(1, 12), (10, 100)])
def test_finds_the_head_at_any_scale(slices, bias, snr):
    grid = slab((90, 80, slices), (1.2, 1.2, 2))
    noisy = image(grid, 42, snr=snr, gain=coil(grid, bias))
    truth = inside(grid.points(), 42).reshape(grid.shape) > 0.5
    for scale in (1e-9, 1e9):
        assert dice(head_mask(noisy.like(noisy.data * scale)), truth) > 0.95


@pytest.mark.parametrize("bias", [1, 10])
def test_a_slab_full_of_tissue_is_kept_whole_with_its_veins_but_not_its_gaps(bias):
    grid = slab((64, 64, 8))
    full = image(grid, 500, snr=100, gain=coil(grid, bias))
    full.data[20:26, 20:26] *= 0.05
    full.data[40, 40, 3] = np.nan
    assert np.array_equal(head_mask(full), np.isfinite(full.data))


def test_a_zero_margin_around_air_is_not_taken_for_a_mask():
    grid = slab()
    padded = image(grid, 16, snr=40)
    padded.data[:5] = 0
    assert dice(head_mask(padded), inside(grid.points(), 16).reshape(grid.shape) > 0.3) > 0.9


def test_an_empty_image_is_refused():
    with pytest.raises(Unworkable, match="no positive value"):
        head_mask(Volume(np.zeros((8, 8, 8)), np.eye(4)))


def first_volume(path):
    nifti = nib.load(path)
    return Volume(nifti.get_fdata().reshape(*nifti.shape[:3], -1)[..., 0], nifti.affine)


def test_a_masked_image_gives_its_own_mask(public_data):
    masked = first_volume(public_data("haxby-slice") / "run-01_bold.nii.gz")
    assert np.array_equal(head_mask(masked), masked.data != 0)


@pytest.mark.parametrize("name", ["bold", "magnitude1", "dir-AP_epi"])
def test_real_heads_leave_out_ghosts_and_survive_an_added_bias(public_data, name):
    real = first_volume(public_data("siemens-session") / f"{name}.nii.gz")
    mask = head_mask(real)
    assert mask[real.data > 0.4 * np.percentile(real.data, 98)].mean() > 0.99
    assert mask.mean() < 0.55
    assert dice(mask, head_mask(real.like(real.data * coil(real.grid, 10)))) > 0.95
