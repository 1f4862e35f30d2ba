"""Error rates of the size ratio's test, and of the group models, on simulated data.

Run from the repository's root: python -m benchmarks.prf_conditions {ratio,group} DATA_SETS
"""

import sys

import numpy as np

from bids_stereo.analysis.prf.conditions import size_ratio
from bids_stereo.analysis.prf.group import mixed_model
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Conditions
from tests.analysis.prf.test_group import table
from tests.analysis.prf.two_tasks import RADIUS_DEG, XYZ_MM, fitted

# The task's size and signal-to-noise ratio; the reference has 1 and 1.5.
CASES = ((1, 1), (1, 0.7), (1, 0.5), (1.2, 1.5), (1.2, 1), (1.2, 0.7))


def ratios(count: int) -> None:
    rng = np.random.default_rng(100)
    references = [fitted(rng, 1, 1.5) for _ in range(count)]
    for scale, snr in CASES:
        found, r2 = [], []
        for reference in references:
            task = fitted(rng, scale, snr)
            r2.append(np.nanmedian(task[1].r2))
            try:
                found.append(size_ratio(task, reference, XYZ_MM, RADIUS_DEG, Conditions()))
            except Unworkable:
                continue
        print(
            f"size {scale}, a run's R2 {np.mean(r2):.2f}: tested {len(found)} of {count}, "
            f"p < 0.05 in {sum(own.p < 0.05 for own in found)}, "
            f"mean ratio {np.mean([own.ratio for own in found] or np.nan):.3f}",
            flush=True,
        )


def groups(count: int) -> None:
    for effect in (0, 0.4):
        found = []
        for seed in range(count):
            values = table(seed, effect)
            values[np.random.default_rng(seed).random(values.shape) < 0.05] = np.nan
            try:
                found.append(mixed_model(values)["task"].p < 0.05)
            except Unworkable:
                continue
        print(f"effect {effect}: fitted {len(found)} of {count}, p < 0.05 in {sum(found)}")


if __name__ == "__main__":
    {"ratio": ratios, "group": groups}[sys.argv[1]](int(sys.argv[2]))
