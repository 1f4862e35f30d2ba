"""How often the group's depth models call a profile curved, in simulated groups of seven.

Run from the repository's root: python -m benchmarks.depth_models GROUPS [CASE ...]
"""

import sys
import time

import numpy as np
from scipy import stats

from bids_stereo.analysis.odc.depth_models import Score, compare_depth_models
from tests.analysis.odc.group_profiles import AS_ACCURACY, AS_POWER, DEPTHS, profiles

CASES = {
    "straight": {},
    "accuracy": {"bend": AS_ACCURACY, "own_bend": AS_ACCURACY / 4, "peak": 0.55},
    "power": {"bend": AS_POWER, "own_bend": AS_POWER / 4, "peak": 0.6},
    "independent": {"bend": AS_POWER, "own_bend": AS_POWER / 4, "peak": 0.6, "shared": 0},
    "opposite": {"own_bend": AS_ACCURACY},
}


def naive_curved(values: np.ndarray) -> bool:
    """The same rule for least-squares fits to each participant, taking errors as independent."""
    densities = []
    for terms in (2, 3):
        design = np.vander(DEPTHS, terms)
        hat = design @ np.linalg.pinv(design)
        residuals = values - values @ hat
        sd = np.sqrt(np.sum(residuals**2) / len(values) / (len(DEPTHS) - terms))
        left = 1 - np.diag(hat)
        densities.append(stats.norm.logpdf(residuals / left, scale=sd / np.sqrt(left)).ravel())
    gain = Score.of(densities[1] - densities[0])
    return gain.value > 2 * gain.se


def measure(name: str, count: int) -> None:
    case, rng, start = CASES[name], np.random.default_rng(list(name.encode())), time.process_time()
    groups = [profiles(rng, **case) for _ in range(count)]
    found = [compare_depth_models(DEPTHS, own, seed) for seed, own in enumerate(groups)]
    text = (
        f"{name}: of {count}, converged {sum(len(own.fits) == 2 for own in found)}, "
        f"quadratic wins {sum(own.quadratic_wins for own in found)}, "
        f"curved {sum(own.curved for own in found)} (naive {sum(map(naive_curved, groups))})"
    )
    if truth := case.get("peak"):
        peaks = [peak for own in found if (peak := own.peak)]
        text += (
            f", peak within 0.15 {sum(abs(own.value - truth) <= 0.15 for own in peaks)}"
            f", interval holds it {sum(own.low <= truth <= own.high for own in peaks)}"
        )
    print(f"{text}; {(time.process_time() - start) / count:.1f} s of CPU a group", flush=True)


if __name__ == "__main__":
    for chosen in sys.argv[2:] or CASES:
        measure(chosen, int(sys.argv[1]))
