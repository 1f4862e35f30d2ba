"""One pattern a trial, made without the trials' labels.

Least-squares estimates of neighbouring trials share noise, which breaks a permutation test when
conditions come in a regular order. Here the whitened trial regressors, freed of the nuisance and
of the response common to all trials, are replaced by the nearest orthonormal set (Löwdin 1950).
Under the noise model, the patterns of a run are then exchangeable whatever the order.
"""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.glm.design import LITTLE_REST, RANK_TOLERANCE, Design
from bids_stereo.analysis.glm.noise import remaining_squares, sum_of_squares, whiten, without
from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class Trials:
    """A run's trials. Units that were not fitted are NaN."""

    conditions: tuple[str, ...]  # one a trial, in order of onset
    patterns: Array  # (trials, units): departures from the run's common response; they sum to 0
    response: Array  # (units,) t of the response common to all trials; 0 without a baseline
    variation: Array  # (units,) F of the differences between trials
    separable: bool  # whether the design tells every trial from the others
    delay_s: float  # by which the events were moved, for these arrays alone


def find_delay(series: Array, design: Design, rho: float, limit_s: float) -> float:
    """How much later than predicted the response to all trials comes, in whole seconds.

    ``series`` is (time, units), about its mean. Onsets may already include the haemodynamic lag,
    or be counted from a discarded volume. The answer is 0 unless the evidence is plain: at least
    10 units, and 1 in 200, respond with t > 5, and the delay explains a quarter more of their
    variance. It stays under half the trials' spacing, so that none is taken for its neighbour.
    """
    onsets_s = np.unique(-design.since_s[0])
    if len(onsets_s) < 2 or design.rest_fraction < LITTLE_REST:
        return 0.0
    most = int(min(limit_s, np.ceil(np.median(np.diff(onsets_s)) / 2) - 1))
    delays_s = np.arange(-most, most + 1.0)
    basis = np.linalg.qr(whiten(design.nuisance, rho))[0]
    common = np.column_stack([design.responses(delay).sum(axis=1) for delay in delays_s])
    templates = without(basis, whiten(common, rho))
    templates /= np.sqrt(sum_of_squares(templates) + 1e-30)
    white, basis = whiten(series, rho), basis.astype(series.dtype)
    left = remaining_squares(basis, white, sum_of_squares(white), sum_of_squares(basis.T @ white))
    explained = np.maximum(templates.T.astype(series.dtype) @ white, 0) ** 2 / (left + 1e-30)
    responsive = explained.max(axis=0) > 25 / (25 + len(basis) - basis.shape[1] - 1)
    total = explained[:, responsive].sum(axis=1)
    if responsive.sum() < max(10, len(responsive) / 200) or total.max() < 1.25 * total[most]:
        return 0.0
    return float(delays_s[total.argmax()])


def _new_directions(basis: Array, columns: Array, scale: float) -> tuple[Array, Array]:
    """Singular vectors (time, rank) and (rank, columns) of what ``columns`` add to ``basis``."""
    left, sizes, right = np.linalg.svd(without(basis, columns), full_matrices=False)
    kept = sizes > RANK_TOLERANCE * scale
    return left[:, kept], right[kept]


class TrialModel:
    """The matrices that give ``Trials`` for units with one AR(1) coefficient."""

    def __init__(self, design: Design, responses: Array, rho: float, nuisance: Array) -> None:
        """``nuisance`` is an orthonormal basis of the design's whitened nuisance regressors."""
        white = whiten(responses, rho)
        trials = white[:, design.has_pattern]
        common = trials.sum(axis=1, keepdims=True)
        cut_off = white[:, ~design.has_pattern].sum(axis=1, keepdims=True)
        scale = float(np.linalg.norm(common + cut_off))
        basis = np.hstack([nuisance, _new_directions(nuisance, cut_off, scale)[0]])
        direction, sign = _new_directions(basis, common, scale)
        basis = np.hstack([basis, direction])
        left, right = _new_directions(basis, trials, scale / np.sqrt(max(trials.shape[1], 1)))
        # In a rapid design the trials would use up every volume; half are kept for the noise.
        strongest = left[:, : (len(basis) - basis.shape[1]) // 2]
        self.separable = len(right) >= trials.shape[1] - 1
        self._basis = np.hstack([basis, strongest]).astype(np.float32)
        self._first_difference = basis.shape[1]
        rows = [self._basis.T, (direction @ sign).T, (left @ right).T]
        self._readout = np.vstack(rows).astype(np.float32)

    def apply(self, white: Array, squares: Array) -> tuple[Array, Array, Array]:
        """Patterns, response and variation of whitened series (time, units) with these squares."""
        rank, first = self._basis.shape[1], self._first_difference
        read = self._readout @ white
        between = sum_of_squares(read[first:rank])
        explained = between + sum_of_squares(read[:first])
        remaining = remaining_squares(self._basis, white, squares, explained)
        noise = remaining / max(len(white) - rank, 1) + np.float32(1e-20)
        return read[rank + 1 :], read[rank] / np.sqrt(noise), between / max(rank - first, 1) / noise
