import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.preproc.distortion.interleaved import first_magnitude


def series(phase_first=False, phase_offset=0.0):
    """The magnitudes alone, and in turn with their phases."""
    rng = np.random.default_rng(0)
    x, y, z = np.indices((20, 20, 8)) - np.array([10, 10, 4]).reshape(3, 1, 1, 1)
    head = 100 * (x**2 + y**2 < 64) * np.exp(1j * (0.3 * x + 0.2 * z))
    measured = head[..., None] + 3 * (rng.normal(size=(20, 20, 8, 4, 2)) @ [1, 1j])
    parts = [np.abs(measured), np.angle(measured) + phase_offset][:: -1 if phase_first else 1]
    return np.abs(measured), np.stack(parts, axis=-1).reshape(20, 20, 8, 8)


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("phase_first", [False, True])
def test_signed_phase_shows_where_the_magnitudes_are(declared, phase_first):
    magnitudes, both = series(phase_first)
    assert np.array_equal(both[..., first_magnitude(both, declared) :: 2], magnitudes)


def test_unsigned_phase_is_refused_until_it_is_declared():
    _, both = series(phase_offset=np.pi)
    with pytest.raises(Unworkable, match="alternate"):
        first_magnitude(both, False)
    assert first_magnitude(both, True) == 0


def test_magnitudes_and_noise_are_left_alone():
    assert first_magnitude(series()[0], False) is None
    assert first_magnitude(np.random.default_rng(0).normal(size=(9, 9, 9, 8)), False) is None
