import numpy as np
import pytest
from scipy.stats import norm

from bids_stereo.analysis.disparity.population import (
    Bank,
    MeasuredTuning,
    lehky_sejnowski_bank,
    measured_bank,
    thresholds_arcmin,
)
from bids_stereo.core.errors import Unworkable

AT = np.array([-20.0, 0, 20])


@pytest.mark.parametrize("units", [1, 17])
def test_linear_units_have_the_closed_form(units):
    def respond(disparity):
        return np.repeat((100 + 1.2 * disparity)[..., None], units, axis=-1)

    dprime = norm.ppf(1 - 0.5 ** (1 / units) / 2)
    expected = dprime * np.sqrt(2 * 1.5 * (100 + 1.2 * AT)) / 1.2
    assert thresholds_arcmin(respond, AT) == pytest.approx(expected, rel=1e-6)


def test_only_growing_widths_make_fixation_the_finest():
    # An even bank repeats itself from unit to unit, far from its ends.
    near, zero, far = thresholds_arcmin(measured_bank(MeasuredTuning(5, 0, 15)).respond, AT / 2)
    assert [near, far] == pytest.approx([zero, zero], rel=0.001)
    for bank in (measured_bank(MeasuredTuning(3, 0.3, 15)), lehky_sejnowski_bank()):
        near, zero, far = thresholds_arcmin(bank.respond, AT)
        assert near == pytest.approx(far) and far > 1.1 * zero


def test_a_gabor_is_cut_off_at_zero():
    bank = Bank(np.zeros(1), np.full(1, 10.0), 1 / 20, -np.pi / 2)
    assert bank.respond(np.array([-5.0, 5]))[:, 0] == pytest.approx([0, np.exp(-1 / 8)])


def test_untuned_units_have_no_threshold():
    assert np.isnan(thresholds_arcmin(Bank(np.zeros(3), np.full(3, 1e9)).respond, AT)).all()


@pytest.mark.parametrize("slope", [-0.2, np.nan])
def test_widths_must_be_positive(slope):
    with pytest.raises(Unworkable, match="no positive width"):
        measured_bank(MeasuredTuning(5, slope, 15))
