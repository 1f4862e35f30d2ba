import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_stereo.core.space import apply_affine
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix, rigid_parameters

CENTER = np.array([5.0, -70.0, 12.0])


@given(st.lists(st.floats(-1.5, 1.5), min_size=6, max_size=6))
def test_parameters_survive_the_round_trip(parameters):
    found = rigid_parameters(rigid_matrix(parameters, CENTER), CENTER)
    assert np.allclose(found, parameters, atol=1e-8)


def test_turns_right_handedly_about_the_centre_and_then_translates():
    matrix = rigid_matrix([1, 2, 3, 0, 0, np.pi / 2], CENTER)
    assert np.allclose(apply_affine(matrix, CENTER + np.eye(3)[0]) - CENTER, [1, 3, 3])


def test_displacement_of_a_turn_is_the_chord():
    turn = rigid_matrix([0, 0, 0, 0, 0, 0.2], CENTER)
    ring = CENTER + 50 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0]])
    assert displacement_mm(turn, np.eye(4), ring) == pytest.approx(100 * np.sin(0.1))
