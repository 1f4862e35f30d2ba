"""How often clustering has p < 0.05, by default and in the paper's variant, and its CPU time.

Run from the repository's root: python -m benchmarks.clustering [data sets a case]
"""

import sys
import time

import numpy as np

from bids_stereo.analysis.disparity.clustering import cluster
from bids_stereo.core.recipe import Clustering
from tests.analysis.disparity.clustering_cases import CASES
from tests.analysis.disparity.synthetic import responses


def main(count: int) -> None:
    print(f"Of {count} data sets: p < 0.05 by default, as in the paper; called more than blur")
    for name, make in CASES.items():
        counts = np.zeros(3, int)
        for seed in range(count):
            data, rng = make(seed), np.random.default_rng(seed)
            own = cluster(data, Clustering(), 99, rng)
            paper = cluster(data, Clustering(variant="paper"), 99, rng)
            counts += [own.p < 0.05, paper.p < 0.05, own.p < 0.05 and own.exceeds_blur]
        print(name, *counts, sep="\t", flush=True)
    region, _ = responses("columns", runs=9, shape=(25, 20, 8))
    start = time.process_time()
    cluster(region, Clustering(), 1000, np.random.default_rng(0))
    print(f"4,000 voxels, 9 runs, 1,000 permutations: {time.process_time() - start:.1f} s of CPU")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
