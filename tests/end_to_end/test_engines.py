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


def coreg_error_mm(out):
    return results(out).set_index("measure").value["coreg_error_mm"]


def field_agreement(ants, afni):
    """The correlation and the slope of SyN's field against the measured one."""
    estimated, measured = (image(out, "*_desc-preproc_fieldmap.nii.gz") for out in (ants, afni))
    head = compute_epi_mask(image(afni, "*_magnitude.nii.gz")).get_fdata() > 0
    x, y = measured.get_fdata()[head], resample_to_img(estimated, measured).get_fdata()[head]
    return np.corrcoef(x, y)[0, 1], np.polyfit(x, y, 1)[0]


def gap_mm(ants, afni):
    first, second = (image(out, "*_space-T1w_desc-preproc_bold.nii.gz") for out in (ants, afni))
    return np.linalg.norm((first.affine - second.affine) @ [32, 32, 16, 1])


@pytest.mark.parametrize(("engine", "program"), [("afni", "3dvolreg"), ("ants", "antsMotionCorr")])
def test_the_session_is_finished_and_the_program_is_named(request, engine, program):
    out = request.getfixturevalue(engine)
    assert image(out, "*_space-T1w_desc-preproc_bold.nii.gz").shape == (64, 64, 33, 20)
    assert program in (out / "sub-01.html").read_text()


def test_afnis_run_is_placed(afni):
    assert coreg_error_mm(afni) < 1.5
    assert "in doubt" not in (afni / "sub-01.html").read_text()


def test_ants_has_the_fields_sign_and_the_runs_place_within_a_voxel(ants, afni):
    r, slope = field_agreement(ants, afni)
    print(f"field: r {r:.3f}, slope {slope:.3f}; the chains lie {gap_mm(ants, afni):.2f} mm apart")
    assert r > 0.5
    assert gap_mm(ants, afni) < 3.375


@pytest.mark.xfail(strict=True, reason="SyN is less accurate: see docs/engines-ants.md")
def test_syns_field_is_as_good_as_the_built_in_one(ants, afni):
    r, slope = field_agreement(ants, afni)
    assert r >= 0.9
    assert 0.85 <= slope <= 1.15


@pytest.mark.xfail(strict=True, reason="ANTs' chain is less accurate: see docs/engines-ants.md")
def test_ants_places_the_run_as_well_as_the_built_in_engine(ants, afni):
    assert coreg_error_mm(ants) < 1.5
    assert gap_mm(ants, afni) < 1.0
