from types import SimpleNamespace

import numpy as np

from bids_stereo.analysis.depth.classes import depth_classes
from bids_stereo.analysis.depth.tracking import track
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.steps.depth import decoding
from bids_stereo.steps.depth.gather import _cautions


def test_horizontal_signal_is_not_depth_where_x_follows_z():
    rng = np.random.default_rng(0)
    z, run = np.tile(np.arange(9.0), 8), np.repeat(np.arange(8), 9)

    def slope(x):
        trials = TrialSet(np.zeros((72, 1)), run, z, x, np.ones((8, 1), bool))
        return track(trials, "z", z, z, 99, rng).slope

    assert np.isnan(slope(2 * z).p)
    assert np.isnan(slope(np.sin(5 * z)).p)
    assert slope(rng.normal(size=72)).p < 0.05


def test_dprime_is_not_called_evidence_where_x_follows_z():
    z, run = np.tile(np.arange(9.0), 8), np.repeat(np.arange(8), 9)
    trials = TrialSet(np.zeros((72, 1)), run, z, 2 * z, np.ones((8, 1), bool))
    (caution,) = decoding._cautions(depth_classes(trials))
    assert "not evidence of depth" in caution


def test_blocks_listed_trial_by_trial_are_named():
    rng = np.random.default_rng(0)

    def warned(length):
        depths = np.tile(np.arange(3.0), 12 // length)
        orders = [np.repeat(rng.permutation(depths), length) for _ in range(6)]
        runs = [SimpleNamespace(z=z, x=0 * z, left_out=0) for z in orders]
        return any("blocks" in caution for caution in _cautions(runs, runs))

    assert warned(4)
    assert not warned(1)
