"""Decoding beside scikit-learn, and the memory of a run's fit, in CPU time on one thread.

python benchmarks/analyses.py [decoding] [memory] [--permutations N]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from bids_stereo.analysis.decoding.decode import decode
from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import fit_series
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Decoding, Glm
from bids_stereo.core.space import Volume
from bids_stereo.io.images import write_image
from bids_stereo.io.text import write_table
from bids_stereo.steps.glm import fit_run
from bids_stereo.steps.products import PreprocessedRun, Slab
from bids_stereo.steps.workspace import Workspace

RUNS, VOLUMES, TR_S = 9, 100, 3.0


def timed(function):
    start = time.process_time()
    result = function()
    return result, time.process_time() - start


def blocks(rng):
    labels = tuple(str(name) for name in rng.permutation(list("abcdef" * 3)))
    return Events(tuple(15.0 + 15 * np.arange(18)), (15.0,) * 18, {"trial_type": labels})


def session(voxels):
    """Nine runs of 18 blocks in six conditions: each run's series and design."""
    rng = np.random.default_rng(0)
    truth = 1 + 0.12 * rng.standard_normal((6, voxels))
    runs = []
    for _ in range(RUNS):
        events = blocks(rng)
        design = make_design(events, events.columns["trial_type"], volumes=VOLUMES, tr_s=TR_S)
        noise = lfilter([1], [1, -0.3], rng.standard_normal((VOLUMES, voxels)), axis=0)
        runs.append(((100 + design.task @ truth + noise).astype(np.float32), design))
    return runs


def decoding(options):
    """The same patterns, folds and scaling for both; 500 voxels, so that all are chosen."""
    from sklearn.model_selection import LeaveOneGroupOut, permutation_test_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    runs = [fit_series(*run)[1] for run in session(500)]

    def ours(permutations):
        settings = Decoding(permutations=permutations)
        return decode(runs, np.ones(500, bool), settings, np.random.default_rng(0))

    ours(1)  # compiles the solver, or loads it
    own, own_s = timed(lambda: ours(options.permutations))
    (accuracy, null, _), peer_s = timed(
        lambda: permutation_test_score(
            make_pipeline(StandardScaler(), SVC(kernel="linear", break_ties=True)),
            np.vstack([run.patterns for run in runs]),
            np.unique([run.conditions for run in runs], return_inverse=True)[1].ravel(),
            groups=np.repeat(np.arange(RUNS), 18),
            cv=LeaveOneGroupOut(),
            n_permutations=options.permutations,
        )
    )
    print(
        f"Decoding, {options.permutations} permutations: {own_s:.2f} s, scikit-learn "
        f"{peer_s:.2f} s, ratio {peer_s / own_s:.1f}; accuracy {own.accuracy:.3f} and "
        f"{accuracy:.3f}, null {own.null.mean():.3f} and {null.mean():.3f}"
    )


def write_slab(folder):
    data = np.random.default_rng(0).standard_normal((66, 34, 192, 192), np.float32).T
    data += 100
    write_image(folder / "bold.nii", Volume(data, np.eye(4)))
    write_image(folder / "mask.nii", Volume(np.ones(data.shape[:3], bool), np.eye(4)))
    write_table(folder / "confounds.tsv", [f"trans_{i}" for i in range(6)], data[:6, 0, 0].T)


def fit_slab(folder):
    mask, confounds = folder / "mask.nii", folder / "confounds.tsv"
    run = PreprocessedRun({"sub": "01"}, folder / "bold.nii", 66, 4.5, 0, 0, confounds, mask, mask)
    given = {"slab": Slab({}, mask, mask), "events": blocks(np.random.default_rng(0))}
    work = Workspace(folder / "work" / "fit", folder)
    with threadpool_limits(1):
        _, seconds = timed(
            lambda: fit_run(work, run=run, column="trial_type", settings=Glm(), **given)
        )
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory(_):
    """The whole step on every voxel of a slab, in a process of its own."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        pool.submit(write_slab, Path(folder)).result()
        seconds, peak_gb = pool.submit(fit_slab, Path(folder)).result()
    print(f"One run of 192 x 192 x 34 x 66: {seconds:.1f} s, peak {peak_gb:.2f} GB")


if __name__ == "__main__":
    # Memory comes first, because a child process starts with its parent's peak.
    parts = {"memory": memory, "decoding": decoding}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--permutations", type=int, default=1000)
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in parts:
            if name in options.parts:
                parts[name](options)
