"""The classes that depth decoding tells apart, and its guards against horizontal position.

In a staggered grid, neighbouring depths have different x, so tuning to x can pass for depth.
All of this follows from the design; none of it looks at the responses.
"""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

MOST_DEPTHS, BINS = 12, 6
_MOST_DEGREE = 11  # fits the paper's twelve positions exactly
_MOST_OVERLAP = 0.25  # of the variance of any contrast between depths
_TRIALS_A_TERM = 10


@dataclass(frozen=True, eq=False)
class DepthClasses:
    kept: Array  # (all trials,) bool; the other arrays hold these trials only
    labels: Array  # (trials,) into ``depths``
    depths: Array  # (classes,) ascending; a bin's mean
    binned: bool
    x_terms: Array  # (trials, terms): a constant, then polynomials of x
    strata: Array  # (trials,) within which labels are shuffled
    within_x: bool  # whether a stratum has one x
    x_remains: bool  # whether the terms are too few to fit every x
    confounded: bool  # whether even a straight line in x explains much of depth

    @property
    def pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(len(self.depths), 1)

    def differences(self, values: Array) -> Array:
        """How far apart (pairs,) the classes' means of ``values`` (all trials,) are."""
        means = np.bincount(self.labels, values[self.kept]) / np.bincount(self.labels)
        return np.abs(means[self.pairs[0]] - means[self.pairs[1]])


def _codes(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _occurs(groups: Array, labels: Array) -> Array:
    table = np.zeros((groups.max() + 1, labels.max() + 1), bool)
    table[groups, labels] = True
    return table


def _overlap(terms: Array, labels: Array) -> float:
    """The largest squared canonical correlation of the terms with the classes."""
    classes = np.eye(labels.max() + 1)[labels][:, 1:]
    one, other = (np.linalg.qr(own - own.mean(axis=0))[0] for own in (terms[:, 1:], classes))
    return float(np.linalg.norm(one.T @ other, 2) ** 2)


def _x_terms(x: Array, labels: Array) -> Array:
    """Polynomials up to the highest degree that leaves the differences between depths in place."""
    if np.ptp(x) == 0:
        return np.ones((len(x), 1))
    most = min(len(np.unique(x)) - 1, _MOST_DEGREE, max(len(x) // _TRIALS_A_TERM, 1))
    terms = np.polynomial.chebyshev.chebvander(2 * (x - x.min()) / np.ptp(x) - 1, most)
    while terms.shape[1] > 2 and _overlap(terms, labels) > _MOST_OVERLAP:
        terms = terms[:, :-1]
    return terms


def depth_classes(trials: TrialSet) -> DepthClasses:
    """Very many depths are binned by quantiles, and a class that only one run has is left out."""
    labels = _codes(trials.z)
    if binned := bool(labels.max() >= MOST_DEPTHS):
        counts = np.bincount(labels)
        middle = (np.cumsum(counts) - counts / 2) / len(labels)
        labels = _codes((middle * BINS).astype(int)[labels])
    kept = (_occurs(trials.run, labels).sum(axis=0) > 1)[labels]
    if len(np.unique(labels[kept])) < 2:
        raise Unworkable(
            "Fewer than two depths occur in more than one run.", "Depths must recur over runs."
        )
    labels, run = _codes(labels[kept]), trials.run[kept]
    sizes = np.bincount(labels)
    x = np.zeros(len(run)) if trials.x is None else trials.x[kept]
    strata = _codes(run * len(x) + _codes(x))
    movable = (_occurs(strata, labels).sum(axis=1) > 1)[strata]
    within_x = bool(np.ptp(x) > 0 and np.all(np.bincount(labels, movable) >= sizes / 2))
    terms = _x_terms(x, labels)
    return DepthClasses(
        kept=kept,
        labels=labels,
        depths=np.bincount(labels, trials.z[kept]) / sizes,
        binned=binned,
        x_terms=terms,
        strata=strata if within_x else run,
        within_x=within_x,
        x_remains=terms.shape[1] < len(np.unique(x)),
        confounded=terms.shape[1] > 1 and _overlap(terms, labels) > _MOST_OVERLAP,
    )
