"""libsvm's one-against-one C-SVC on a given kernel, for many labellings of the same trials.

A permutation test solves some 100,000 problems of a few dozen trials each, and scikit-learn spends
most of that time around its solver. benchmarks/analyses.py measures the gain. The kernels use
plain loops, which compile several times as fast as numba's versions of numpy's functions.
"""

import numpy as np
from numba import njit

from bids_stereo.core.space import Array

_TOLERANCE = 1e-3  # libsvm's stopping rule
_LEAST_CURVATURE = 1e-12
_MOST_STEPS = 10_000_000  # libsvm's limit


@njit(cache=True)
def _solve(kernel: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Signed dual weights within their bounds, and the intercept.

    Sequential minimal optimisation with the second-order choice of pairs (Fan et al. 2005).
    A trial of the positive class has the bounds (0, C), and one of the other (-C, 0).
    """
    count = len(low)
    weight = np.zeros(count)
    error = np.zeros(count)  # the label minus the decision value, without the intercept
    diagonal = np.zeros(count)
    for k in range(count):
        error[k], diagonal[k] = 1.0 if high[k] > 0 else -1.0, kernel[k, k]
    top = bottom = 0.0
    for _ in range(_MOST_STEPS):
        top, i = -np.inf, 0
        for k in range(count):
            if error[k] > top and weight[k] < high[k]:
                top, i = error[k], k
        bottom, j, best_gain, best_curvature = np.inf, 0, 0.0, 1.0
        for k in range(count):
            if weight[k] > low[k]:
                bottom = min(bottom, error[k])
                gain = (top - error[k]) * abs(top - error[k])
                curvature = max(diagonal[i] + diagonal[k] - 2 * kernel[i, k], _LEAST_CURVATURE)
                if gain * best_curvature > best_gain * curvature:
                    j, best_gain, best_curvature = k, gain, curvature
        if top - bottom < _TOLERANCE:
            break
        room_i, room_j = high[i] - weight[i], weight[j] - low[j]
        step = min((top - error[j]) / best_curvature, room_i, room_j)
        # A weight within rounding of its bound must count as bound, or it would set the intercept.
        weight[i] = high[i] if step > room_i * (1 - 1e-9) else weight[i] + step
        weight[j] = low[j] if step > room_j * (1 - 1e-9) else weight[j] - step
        for k in range(count):
            error[k] -= step * (kernel[i, k] - kernel[j, k])
    free, total = 0, 0.0
    for k in range(count):
        if low[k] < weight[k] < high[k]:
            free, total = free + 1, total + error[k]
    return weight, total / free if free else (top + bottom) / 2


@njit(cache=True)
def _vote(train: Array, test: Array, order: Array, edges: Array, c: float, votes: Array) -> None:
    """Add each pair's votes (test trials, classes). Class k is ``order[edges[k]:edges[k + 1]]``."""
    classes = len(edges) - 1
    cost = c * len(order) / classes
    for first in range(classes):
        for second in range(first + 1, classes):
            split = edges[first + 1] - edges[first]
            count = split + edges[second + 1] - edges[second]
            pair, low, high = np.zeros(count, np.int64), np.zeros(count), np.zeros(count)
            for k in range(split):
                pair[k], high[k] = order[edges[first] + k], cost / split
            for k in range(split, count):
                pair[k], low[k] = order[edges[second] + k - split], -cost / (count - split)
            kernel = np.zeros((count, count))
            for row in range(count):
                for column in range(count):
                    kernel[row, column] = train[pair[row], pair[column]]
            weight, intercept = _solve(kernel, low, high)
            for trial in range(len(test)):
                decision = intercept
                for k in range(count):
                    decision += weight[k] * test[trial, pair[k]]
                votes[trial, first if decision > 0 else second] += 1


def predict(train: Array, test: Array, labellings: Array, c: float) -> Array:
    """The predicted classes (labellings, test trials) after training on each labelling.

    ``train`` (n, n) and ``test`` (test trials, n) are inner products with the training trials;
    ``labellings`` (labellings, n) holds classes from 0. Classes weigh equally, as with
    scikit-learn's ``class_weight="balanced"``, and a tied vote goes to the lowest class.
    """
    train, test = np.ascontiguousarray(train, float), np.ascontiguousarray(test, float)
    if not (np.isfinite(train).all() and np.isfinite(test).all()):
        raise ValueError("The kernel must be finite.")
    predicted = np.empty((len(labellings), len(test)), labellings.dtype)
    for row, labels in enumerate(labellings):
        sizes = np.bincount(labels)
        present = np.flatnonzero(sizes)
        edges = np.append(0, np.cumsum(sizes[present]))
        votes = np.zeros((len(test), len(present)))
        _vote(train, test, np.argsort(labels, kind="stable"), edges, float(c), votes)
        predicted[row] = present[votes.argmax(axis=1)]
    return predicted
