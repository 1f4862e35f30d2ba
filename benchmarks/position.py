"""Depth decoding of a paper-sized participant beside scikit-learn, in CPU time on one thread.

python -m benchmarks.position [--regions N] [--permutations N] [--voxels N]

Times are scaled to 10 regions and 1,000 permutations. The peer is timed on a few labellings.
"""

import argparse
import resource
import time
from itertools import combinations

import numba
import numpy as np
from sklearn.metrics import confusion_matrix
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from bids_stereo.analysis.depth.classes import depth_classes
from bids_stereo.analysis.depth.decoding import dprime, fold_patterns
from bids_stereo.analysis.stats.permutation import shuffle_within_runs
from calibration.depth_decoding import decoded
from calibration.depth_series import make_trials

RUNS, REGIONS, PERMUTATIONS, PEER_PERMUTATIONS = 14, 10, 1000, 3


def peer(trials, folds, labels, kernel):
    """Each pair's d'. The full set is left out, to the peer's advantage."""
    values = []
    for pair in combinations(np.unique(labels), 2):
        own, predicted = np.isin(labels, pair), labels.copy()
        for run, inputs in enumerate(folds):
            train, test = own & (trials.run != run), own & (trials.run == run)
            columns = train if kernel == "precomputed" else slice(None)
            model = SVC(kernel=kernel).fit(inputs[train][:, columns], labels[train])
            predicted[test] = model.predict(inputs[test][:, columns])
        values.append(dprime(confusion_matrix(labels[own], predicted[own])))
    return np.array(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regions", type=int, default=REGIONS)
    parser.add_argument("--permutations", type=int, default=PERMUTATIONS)
    parser.add_argument("--voxels", type=int, default=300)
    options, rng, spent_s = parser.parse_args(), np.random.default_rng(0), 0.0
    decoded(make_trials(0, runs=2), 1, rng)  # compiles the solver, or loads it
    for region in range(options.regions):
        trials = make_trials(region, runs=RUNS, voxels=options.voxels, z_signal=0.15, x_signal=0.3)
        start = time.process_time()
        result = decoded(trials, options.permutations, rng)
        spent_s += time.process_time() - start
    whole = REGIONS * (PERMUTATIONS + 1)
    own_s = spent_s * whole / (options.regions * (options.permutations + 1))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{RUNS} runs, {options.voxels} voxels: {own_s:.0f} s, peak {peak_gb:.2f} GB")
    classes = depth_classes(trials)
    shuffled = shuffle_within_runs(classes.labels, classes.strata, PEER_PERMUTATIONS, rng)
    patterns = [fold_patterns(trials, classes, run) for run in range(RUNS)]
    for kernel, folds in (("linear", patterns), ("precomputed", [own @ own.T for own in patterns])):
        start = time.process_time()
        values = [peer(trials, folds, labels, kernel) for labels in (classes.labels, *shuffled)]
        peer_s = (time.process_time() - start) * whole / len(values)
        gap = np.abs(values[0] - [pair.value for pair in result.pairs])
        print(
            f"scikit-learn, {kernel} kernel: {peer_s:.0f} s, ratio {peer_s / own_s:.1f}; "
            f"d' is the same in {np.sum(gap < 1e-9)} of {len(gap)} pairs, within {gap.max():.3f}"
        )


if __name__ == "__main__":
    numba.set_num_threads(1)
    with threadpool_limits(1):
        main()
