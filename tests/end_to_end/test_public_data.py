"""Real scans, through the command with no option but the one that their nature needs."""

import nibabel as nib
import nitransforms as nt
import numpy as np
import pytest
from nilearn.image import resample_to_img
from nilearn.masking import compute_epi_mask

from tests.end_to_end import command
from tests.end_to_end.command import image, one, results, run


@pytest.fixture(scope="module")
def siemens(public_data, tmp_path_factory):
    root = tmp_path_factory.mktemp("siemens")
    for kind in ("pair", "phasediff"):
        bids = command.siemens_session(public_data("siemens-session"), root / f"raw-{kind}", kind)
        run(bids, root / kind, "participant")
    return root


def test_the_pairs_field_matches_the_measured_one(siemens):
    estimated = image(siemens / "pair", "*_desc-preproc_fieldmap.nii.gz")
    measured = image(siemens / "phasediff", "*_desc-preproc_fieldmap.nii.gz")
    head = compute_epi_mask(image(siemens / "phasediff", "*_magnitude.nii.gz")).get_fdata() > 0
    x, y = measured.get_fdata()[head], resample_to_img(estimated, measured).get_fdata()[head]
    r, slope = np.corrcoef(x, y)[0, 1], np.polyfit(x, y, 1)[0]
    print(f"field from the pair against the measured one: r {r:.3f}, slope {slope:.3f}")
    assert r >= 0.9
    assert 0.85 <= slope <= 1.15


def test_both_field_maps_put_the_run_in_the_same_place(siemens):
    pair, phase = (
        image(siemens / kind, "*_space-T1w_desc-preproc_bold.nii.gz")
        for kind in ("pair", "phasediff")
    )
    assert pair.shape == (64, 64, 33, 20)
    assert np.linalg.norm((pair.affine - phase.affine) @ [32, 32, 16, 1]) < 1.0
    for kind in ("pair", "phasediff"):
        qc = results(siemens / kind).set_index("measure").value
        assert qc["coreg_error_mm"] < 1.5
        assert "in doubt" not in (siemens / kind / "sub-01.html").read_text()


def test_the_saved_transform_means_what_fmripreps_does(siemens):
    out = siemens / "pair"
    transform = nt.linear.load(one(out, "*_to-T1w_mode-image_desc-coreg_xfm.txt"), fmt="itk")
    slab = nib.load(one(out, "*_desc-slab_boldref.nii.gz"))
    moved = nt.resampling.apply(transform, one(out, "*_desc-coreg_boldref.nii.gz"), slab, order=0)
    inner = (slice(2, -2),) * 3
    np.testing.assert_allclose(moved.get_fdata()[inner], slab.get_fdata()[inner], rtol=1e-4)


def test_haxby_decodes(public_data, tmp_path):
    bids = command.haxby_slice(public_data("haxby-slice"), tmp_path / "raw")
    command.run_installed(bids, tmp_path / "out", "participant", "--preprocessed")
    (row,) = results(tmp_path / "out").query("measure == 'accuracy'").itertuples()
    print(f"haxby: accuracy {row.value:.3f}, null {row.null:.3f}")
    assert (row.roi, row.condition) == ("slice", "all")
    assert row.value >= 0.65
    assert row.null == pytest.approx(1 / 8, abs=0.02)
