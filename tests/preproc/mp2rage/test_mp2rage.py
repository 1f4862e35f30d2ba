from dataclasses import replace

import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.mp2rage import Mp2rageSequence, Readout
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.mp2rage.average import Mean
from bids_stereo.preproc.mp2rage.background import weight_from_texture
from bids_stereo.preproc.mp2rage.relaxometry import r2star_per_s, t1_map_s, transmit_ratio
from bids_stereo.preproc.mp2rage.unified import from_stored
from bids_stereo.simulate import anatomy as simulated

SHOTS = (79.5, 79.5)
SEQUENCE = Mp2rageSequence(Readout(0.8, 7, 0.0062, SHOTS), Readout(2.7, 5, 0.0062, SHOTS), 5.5)
T1_S = np.array([1.2, 1.9, 4.0])
SIGNAL = np.array([0.1877, -0.1565, -0.4769])


def test_the_reference_values_hold_both_ways():
    assert SEQUENCE.unified(T1_S) == pytest.approx(SIGNAL, abs=5e-5)
    for b1 in (None, np.ones((3, 1, 1))):
        assert t1_map_s(SIGNAL[:, None, None], SEQUENCE, b1).ravel() == pytest.approx(T1_S, 1e-3)


@pytest.mark.parametrize("protocol", [simulated.MP2RAGE, simulated.MP2RAGEME])
def test_the_closed_form_agrees_with_single_pulses(protocol):
    trains = zip(protocol.inversions_s, protocol.flips_deg, protocol.spacings_s, strict=True)
    sequence = Mp2rageSequence(*(Readout(*t, protocol.shots) for t in trains), protocol.cycle_s)
    one, two = simulated.pulse_by_pulse(protocol, T1_S, np.array(1.25))
    assert sequence.unified(T1_S, 1.25) == pytest.approx(one * two / (one**2 + two**2), abs=1e-6)


def test_a_signal_off_the_curve_has_no_t1():
    signal = np.array([0.7, np.nan, 0.0]).reshape(3, 1, 1)
    assert np.isnan(t1_map_s(signal, SEQUENCE)).ravel().tolist() == [True, True, False]
    assert np.isnan(t1_map_s(signal, SEQUENCE, np.full((3, 1, 1), np.nan))).all()


def test_a_sequence_without_contrast_is_refused():
    late = [replace(SEQUENCE.first, inversion_s=12), replace(SEQUENCE.second, inversion_s=14)]
    with pytest.raises(Unworkable, match="cannot be inverted"):
        Mp2rageSequence(*late, 20).check()


def test_the_scanners_two_scales_are_read_and_no_other():
    signal = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 12, 12))
    assert from_stored((signal + 0.5) * 4095) == pytest.approx(from_stored(signal))
    for other in (signal + 0.5, (signal + 0.5) * 1000, signal * 4095):
        with pytest.raises(Unworkable, match="runs from"):
            from_stored(other)


def test_b1_units_holes_and_reach():
    tissue = Volume(np.ones((20, 20, 20), bool), np.eye(4))
    data = np.full((6, 6, 4), 880, np.float32)
    data[2, 2, 2], data[3, 3, 1] = 0, 1400
    b1 = Volume(data, np.diag([4.0, 4, 4, 1]))
    ratio, _ = transmit_ratio(b1, tissue, 800)
    assert ratio[..., :14] == pytest.approx(1.1) and np.isnan(ratio[..., 15:]).all()
    assert transmit_ratio(b1.like(data / 8), tissue, None)[1] == 100
    for nominal in (None, 100):
        with pytest.raises(Unworkable, match="b1_nominal"):
            transmit_ratio(b1, tissue, nominal)


def test_r2star_is_exact_without_noise_and_nan_without_signal():
    times_s, start = [0.003, 0.01, 0.03], np.array([500.0, 0]).reshape(2, 1, 1)
    rate = r2star_per_s([start * np.exp(-40 * time_s) for time_s in times_s], times_s).ravel()
    assert rate[0] == pytest.approx(40) and np.isnan(rate[1])


def test_the_mean_skips_what_was_not_measured():
    mean = Mean(np.array([1, np.nan, 4, np.nan]))
    mean.add(np.array([2, 6, np.nan, np.nan]))
    mean.add(np.array([6, 8, np.nan, np.nan]))
    np.testing.assert_allclose(mean.data, [3, 7, 4, np.nan])


def test_a_real_t1w_is_not_taken_for_a_unified_image(public_data):
    image = read_volume(public_data("siemens-session") / "T1w.nii.gz")
    assert weight_from_texture(image.data) is None
