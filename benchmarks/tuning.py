"""Tuning fits beside scipy, and the width slope against known truths, in CPU time on one thread.

python -m benchmarks.tuning [fits] [slopes] [noise] [session]
"""

import sys

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from benchmarks.analyses import timed
from bids_stereo.analysis.disparity.curves import fit_curves, gabor, paper_bounds
from bids_stereo.analysis.disparity.width import pool_slopes, width_slope
from bids_stereo.core.recipe import Tuning
from tests.analysis.disparity.mixed_voxels import mixed_voxels
from tests.analysis.disparity.synthetic import COARSE, FINE, responses
from tests.analysis.disparity.test_curves import noisy_profiles

CASES = {
    "fine levels": {},
    "coarse levels": {"levels": COARSE},
    "wide curves and preferences": {"levels": COARSE, "preferences": "wide", "width": 8},
    "normal preferences": {"preferences": "normal"},
    "mostly near preferences": {"preferences": "near"},
    "uneven baselines": {"baseline_sd": 1},
    "a bias between levels": {"bias": 0.2},
    "four times the signal": {"signal": 8},
}
SEEDS = range(100, 103)


def slope(sessions, variant="default"):
    return width_slope(sessions, Tuning(variant=variant), 199, np.random.default_rng(0))


def scipy_loop(levels, profiles, low, high, free):
    """From the middle of the bounds, with scipy's defaults."""
    found = np.zeros_like(low)
    for own, profile, lower, upper in zip(found, profiles, low, high, strict=True):

        def residuals(values, own=own, profile=profile):
            own[:free] = values
            return gabor(own, levels) - profile

        bounds = lower[:free], upper[:free]
        own[:free] = least_squares(residuals, np.mean(bounds, axis=0), bounds=bounds).x
    return found


def compare_fits(name, free):
    levels, profiles, preferred = noisy_profiles(200)
    problem = levels, profiles, *paper_bounds(levels, profiles, preferred, carrier=free == 6)
    fit_curves(*problem)
    ours, ours_s = timed(lambda: fit_curves(*problem))
    theirs, theirs_s = timed(lambda: scipy_loop(*problem, free))
    own, peer = (((gabor(p, levels) - profiles) ** 2).sum(axis=1) for p in (ours, theirs))
    print(
        f"{name}: {theirs_s / ours_s:.0f} times as fast; residuals {own.sum() / peer.sum():.4f} of "
        f"scipy's; worse in {np.sum(own > peer * (1 + 1e-4) + 1e-9)} of {len(own)}"
    )


def fits():
    compare_fits("Gabor", 6)
    compare_fits("Gaussian", 4)


def show(name, found):
    values = " ".join(f"{own.value:5.2f}" for own in found)
    print(f"{name:40} {values}   p < 0.05 in {sum(own.p < 0.05 for own in found)}", flush=True)


def slopes():
    for truth in (0, 0.3):
        found = {}
        for name, case in CASES.items():
            found[name] = [slope([mixed_voxels(slope=truth, seed=s, **case)]) for s in SEEDS]
            show(f"{truth}, {name}", found[name])
        pairs = zip(found["fine levels"], found["coarse levels"], strict=True)
        show(f"{truth}, both spacings", [pool_slopes(pair) for pair in pairs])
        both = [
            [mixed_voxels(slope=truth, seed=s, levels=v) for v in (FINE, COARSE)] for s in SEEDS
        ]
        show(f"{truth}, both spacings, paper", [slope(pair, "paper") for pair in both])


def noise():
    sets = [responses("noise", runs=4, shape=(16, 16, 6), seed=seed)[0] for seed in range(200)]
    for variant in ("default", "paper"):
        rng, settings = np.random.default_rng(0), Tuning(variant=variant)
        draws = 199 if variant == "default" else 1  # the paper's p needs none
        hits = sum(width_slope([own], settings, draws, rng).p < 0.05 for own in sets)
        print(f"{variant}: p < 0.05 in {hits} of {len(sets)} sets of noise")


def session():
    region = mixed_voxels(runs=9, side=64)
    print(f"One region of 4,096 voxels and 9 runs: {timed(lambda: slope([region]))[1]:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, slopes, noise, session)}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
