"""One pattern a trial, made without the trials' labels.

Least-squares estimates of neighbouring trials share noise, which breaks a permutation test when
conditions come in a regular order. Here the whitened trial regressors, freed of the nuisance and
of the response common to all trials, are replaced by the nearest orthonormal set (Löwdin 1950).
Under the noise model, the patterns of a run are then exchangeable whatever the order.
"""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.glm.design import RANK_TOLERANCE, Design
from bids_stereo.analysis.glm.noise import sum_of_squares, whiten, without
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class Trials:
    """A run's trials. Units that were not fitted are NaN."""

    conditions: tuple[str, ...]  # one a trial, in order of onset
    patterns: Array  # (trials, units): departures from the run's common response; they sum to 0
    response: Array  # (units,) t of the response common to all trials; 0 without a baseline
    variation: Array  # (units,) F of the differences between trials
    separable: bool  # whether the design tells every trial from the others


def _new_directions(basis: Array, columns: Array, scale: float) -> tuple[Array, Array]:
    """Singular vectors (time, rank) and (rank, columns) of what ``columns`` add to ``basis``."""
    left, sizes, right = np.linalg.svd(without(basis, columns), full_matrices=False)
    kept = sizes > RANK_TOLERANCE * scale
    return left[:, kept], right[kept]


class TrialModel:
    """The matrices that give ``Trials`` for units with one AR(1) coefficient."""

    def __init__(self, design: Design, rho: float) -> None:
        trials = whiten(design.trials, rho)
        common = trials.sum(axis=1, keepdims=True)
        cut_off = whiten(design.task, rho).sum(axis=1, keepdims=True) - common
        scale = float(np.linalg.norm(common + cut_off))
        basis = np.linalg.qr(whiten(design.nuisance, rho))[0]
        basis = np.hstack([basis, _new_directions(basis, cut_off, scale)[0]])
        direction, sign = _new_directions(basis, common, scale)
        basis = np.hstack([basis, direction])
        left, right = _new_directions(basis, trials, scale / np.sqrt(max(trials.shape[1], 1)))
        # In a rapid design the trials would use up every volume; half are kept for the noise.
        strongest = left[:, : (len(basis) - basis.shape[1]) // 2]
        self.separable = len(right) >= trials.shape[1] - 1
        self._patterns = (left @ right).T.astype(np.float32)
        self._common = (direction @ sign)[:, 0].astype(np.float32)
        self._differences = strongest.T.astype(np.float32)
        self._basis = np.hstack([basis, strongest]).astype(np.float32)

    def apply(self, white: Array) -> tuple[Array, Array, Array]:
        """Patterns, response and variation of whitened series (time, units)."""
        dof = max(len(white) - self._basis.shape[1], 1)
        noise = sum_of_squares(without(self._basis, white)) / dof + np.float32(1e-20)
        between = sum_of_squares(self._differences @ white) / max(len(self._differences), 1)
        return self._patterns @ white, self._common @ white / np.sqrt(noise), between / noise
