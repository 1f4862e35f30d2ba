"""Real scans through the command, with the engines of ANTs and AFNI."""

import numpy as np
import pytest
from nilearn.image import resample_to_img
from nilearn.masking import compute_epi_mask

from bids_stereo.engines.registry import lacking
from tests.end_to_end import command
from tests.end_to_end.command import image, results, run

pytestmark = pytest.mark.slow
ANTS = ("motion=ants", "distortion=ants", "coreg=ants", "resample=ants")


def _run(public_data, tmp_path_factory, fieldmap, engines):
    for engine in engines:
        if problem := lacking(*engine.split("=")):
            pytest.skip(problem.cause)
    root = tmp_path_factory.mktemp("engines")
    bids = command.siemens_session(public_data("siemens-session"), root / "raw", fieldmap)
    run(bids, root / "out", "participant", "--engine", *engines)
    return root / "out"


@pytest.fixture(scope="module")
def ants(public_data, tmp_path_factory):
    return _run(public_data, tmp_path_factory, "pair", ANTS)


@pytest.fixture(scope="module")
def afni(public_data, tmp_path_factory):
    """Its other steps are built in, and its field is the measured one."""
    return _run(public_data, tmp_path_factory, "phasediff", ("motion=afni",))


@pytest.mark.parametrize(("engine", "program"), [("afni", "3dvolreg"), ("ants", "antsMotionCorr")])
def test_the_session_is_placed_and_the_program_is_named(request, engine, program):
    out = request.getfixturevalue(engine)
    assert image(out, "*_space-T1w_desc-preproc_bold.nii.gz").shape == (64, 64, 33, 20)
    error_mm = results(out).set_index("measure").value["coreg_error_mm"]
    print(f"{engine}: registration error {error_mm:.2f} mm")
    assert error_mm < 1.5
    page = (out / "sub-01.html").read_text()
    assert program in page
    assert "in doubt" not in page


def test_syns_field_matches_the_measured_one(ants, afni):
    estimated, measured = (image(out, "*_desc-preproc_fieldmap.nii.gz") for out in (ants, afni))
    head = compute_epi_mask(image(afni, "*_magnitude.nii.gz")).get_fdata() > 0
    x, y = measured.get_fdata()[head], resample_to_img(estimated, measured).get_fdata()[head]
    r, slope = np.corrcoef(x, y)[0, 1], np.polyfit(x, y, 1)[0]
    print(f"field from SyN against the measured one: r {r:.3f}, slope {slope:.3f}")
    assert r >= 0.9
    assert 0.85 <= slope <= 1.15


def test_both_chains_put_the_run_in_the_same_place(ants, afni):
    first, second = (image(out, "*_space-T1w_desc-preproc_bold.nii.gz") for out in (ants, afni))
    gap_mm = np.linalg.norm((first.affine - second.affine) @ [32, 32, 16, 1])
    print(f"the chains lie {gap_mm:.2f} mm apart")
    assert gap_mm < 1.0
