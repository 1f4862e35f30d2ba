import numpy as np

from bids_stereo.core.space import Volume
from bids_stereo.preproc.veins import find_veins

SHAPE = (60, 40, 12)


def scan(brightness=1.0, noise=1.0):
    """Tissue under a fivefold coil bias, with one line of voxels that differs."""
    rng = np.random.default_rng(0)
    coil = np.geomspace(1, 5, SHAPE[0])[:, None, None] * np.ones(SHAPE)
    mean, deviation = 100 * coil * rng.normal(1, 0.04, SHAPE), 5 * rng.normal(1, 0.1, SHAPE)
    mean[:, 20, 6] *= brightness
    deviation[:, 20, 6] *= noise
    return find_veins(Volume(mean, np.eye(4)), mean / deviation, np.ones(SHAPE, bool), 0.75, 2.0)


def test_dark_or_dim_and_restless_vessels_are_found_at_any_distance_from_the_coil():
    for veins in (scan(brightness=0.55), scan(brightness=0.85, noise=3)):
        assert veins[:, 20, 6].mean() > 0.9
        assert veins.sum() == veins[:, 20, 6].sum()


def test_plain_tissue_and_bright_restless_csf_hold_no_vein():
    assert not scan().any()
    assert not scan(brightness=1.3, noise=4).any()
