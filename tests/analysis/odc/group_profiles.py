"""Simulated groups of depth profiles."""

import numpy as np

DEPTHS = np.arange(1, 7) / 7
# The root mean square of the bend, in SDs of error, that gives the paper's differences in WAIC:
# sqrt(exp(74 / values) - 1), for 42 accuracies and 78 powers.
AS_ACCURACY, AS_POWER = 2.2, 1.26


def profiles(rng, *, bend=0.0, peak=0.55, shared=0.2, own_bend=0.0, count=7):
    """Errors have an SD of 1, and a Gaussian correlation over depth whose SD is ``shared``."""
    arch = -((DEPTHS - peak) ** 2)
    arch /= np.std((DEPTHS - 0.5) ** 2)
    correlation = np.exp(-0.5 * ((DEPTHS[:, None] - DEPTHS) / max(shared, 1e-6)) ** 2)
    errors = rng.multivariate_normal(np.zeros(len(DEPTHS)), correlation, count)
    level, slope, own = rng.normal(size=(3, count, 1))
    tilt = (2 * slope + (0 if bend else 6)) * (DEPTHS - 0.5)
    return 30 + 5 * level + tilt + (bend + own_bend * own) * arch + errors
