"""Keeping one axis's signal out of the other's model.

In a staggered grid each depth has its own horizontal positions, so tuning to x alone gives the
depths different mean patterns. Where the axes are crossed, the removal changes no such mean.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from bids_stereo.core.space import Array

_MOST_DEGREE = 8
_TRIALS_PER_DEGREE = 12
_MOST_SHARED = 0.7  # of the variance of any contrast between the model's channels


def _trends(other: Array, design: Array) -> tuple[Array, bool]:
    """Orthonormal polynomials (trials, degree) of ``other``, and whether ``design`` cost some."""
    wanted = min(_MOST_DEGREE, len(np.unique(other)) - 1, len(other) // _TRIALS_PER_DEGREE)
    if wanted < 1:
        return np.empty((len(other), 0)), False
    scaled = 2 * (other - other.min()) / np.ptp(other) - 1
    trends = np.linalg.qr(np.polynomial.legendre.legvander(scaled, wanted))[0][:, 1:]
    shared = trends.T @ orth(design - design.mean(axis=0), rcond=1e-8)
    degree = sum(np.linalg.norm(shared[: n + 1], 2) ** 2 <= _MOST_SHARED for n in range(wanted))
    return trends[:, :degree], degree < wanted


def without_other_axis(
    responses: Array, design: Array, versions: Sequence[Array]
) -> tuple[Array, bool]:
    """The responses less what follows the other axis, and whether the axes are confounded.

    ``versions`` are the other axis's positions (trials,), as the voxels might be tuned to them;
    the one that explains most is removed. The voxels keep their means.
    """
    if not versions:
        return responses, False
    trends, confounded = max(
        (_trends(other, design) for other in versions),
        key=lambda own: float(np.sum((own[0].T @ responses) ** 2)),
    )
    return responses - trends @ (trends.T @ responses), confounded
