import pytest

from tests.preproc.distortion import figures


@pytest.fixture(scope="module")
def siemens(public_data):
    return figures.siemens(public_data("siemens-session"))


def test_the_corrected_pair_agrees(siemens):
    assert siemens["before"] < 0.75
    assert siemens["after"] >= 0.97


def test_the_pair_gives_the_measured_field(siemens):
    assert siemens["field_r"] >= 0.9
    assert 0.85 <= siemens["slope"] <= 1.15


def test_the_phase_difference_has_the_right_sign_and_scale(siemens):
    assert siemens["phase x -1"] < siemens["before"] - 0.15
    assert siemens["phase x 1"] > max(siemens["phase x 0.75"], siemens["phase x 1.25"])
    assert min(siemens["phase x 1"], siemens["phase placed"]) > siemens["before"] + 0.15


def test_the_i_pair_and_the_j_pair_of_a_phantom_agree(public_data):
    found = figures.four_directions(public_data("pepolar-phantom"))
    # The median, because beside the air bubble one polarity has lost its signal.
    assert found["median_gap_voxels"] < 0.3
    right, none, wrong = (found[f"j pair, i field x {scale}"] for scale in (1, 0, -1))
    assert right > none > wrong
