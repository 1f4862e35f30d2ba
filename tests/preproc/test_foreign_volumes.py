import numpy as np
import pytest

from bids_stereo.preproc.foreign_volumes import alternation, noise_only

GAINS = {
    "bright start": np.r_[1.5, 1.2, np.ones(58)],
    "drift": np.linspace(1.04, 1, 60),
    "large response": 1 + 0.1 * (np.arange(60) // 8 % 2 == 0),
    "spike": np.r_[np.ones(30), 3, np.ones(29)],
}


@pytest.mark.parametrize("gains", GAINS.values(), ids=GAINS)
def test_a_good_masked_run_keeps_its_volumes_however_it_is_scaled(gains):
    rng = np.random.default_rng(0)
    tissue = rng.uniform(600, 1200, (10, 10, 8, 1)) * gains + rng.normal(0, 15, (10, 10, 8, 60))
    mean, spread = tissue.mean(axis=3, keepdims=True), tissue.std(axis=3, keepdims=True)
    for scaled in (tissue, tissue - mean, (tissue - mean) / spread, 100 * tissue / mean):
        masked = np.pad(scaled, ((3, 3), (3, 3), (2, 2), (0, 0)))
        assert not noise_only(masked).any()
        assert alternation(masked) == 0
