import numpy as np

from bids_stereo.analysis.prf.pooling import Images, Pyramid
from tests.analysis.prf.bars import bars, drives


def test_sums_and_slopes_match_brute_force_at_every_size():
    apertures = bars(shape=(64, 60), steps=4)
    rng = np.random.default_rng(0)
    centers, sigma = rng.uniform(-10, 10, (600, 2)), np.geomspace(0.2, 12, 600)
    ours = Pyramid(Images(apertures.frames, (0.25, 0.2))).pooled(centers, sigma)

    def exact(x=0, y=0, log_sigma=0):
        return drives(
            apertures, np.column_stack([centers + np.array([x, y]), sigma * np.exp(log_sigma)])
        ).T

    np.testing.assert_allclose(ours[:, 0], exact(), atol=2e-4)
    for row, nudge in enumerate(np.eye(3) * 1e-4, 1):
        np.testing.assert_allclose(ours[:, row], (exact(*nudge) - exact(*-nudge)) / 2e-4, atol=2e-3)
