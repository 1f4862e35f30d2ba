"""CPU time and memory of the array code on a paper-sized run, with ratios to scipy.

Run it on one thread, because waiting threads count as CPU time:

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/kernels.py
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import Array, PhaseEncoding, Volume
from bids_stereo.preproc.confounds import confounds, temporal_snr
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.motion import estimate_motion
from bids_stereo.preproc.resample import resample, resample_series
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix
from bids_stereo.preproc.slice_timing import shift_slices
from bids_stereo.preproc.smoothing import smooth_narrow

SHAPE, VOLUMES, POSES, SNR, MARGIN = (192, 192, 34), 66, 6, 15, 6


def cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def make_run() -> tuple[Volume, Array]:
    """Texture that fills a slab of 1 mm voxels, moved by scipy, and the true transforms."""
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=np.add(SHAPE, 2 * MARGIN)), 1.5)
    tissue = 1 + 0.15 * texture / texture.std()
    affine = np.eye(4)
    affine[:3, 3] = MARGIN
    run = Volume(np.empty((*SHAPE, VOLUMES), np.float32, order="F"), affine)
    steps = rng.uniform(-1, 1, (POSES, 6)) * [1.5, 1.5, 1.5, 0.01, 0.01, 0.01]
    poses = np.array([rigid_matrix(step, run.grid.center_mm) for step in steps])
    clean = [
        ndimage.affine_transform(tissue, np.linalg.inv(pose) @ affine, output_shape=SHAPE)
        for pose in poses
    ]
    order = np.arange(VOLUMES) * POSES // VOLUMES
    for t, pose in enumerate(order):
        run.data[..., t] = clean[pose] + rng.standard_normal(SHAPE, np.float32) / SNR
    return run, poses[order]


def compare_kernels(image: Volume, move: Array) -> None:
    matrix = np.linalg.inv(image.affine) @ move @ image.affine
    ours, scipys = (
        partial(resample, image, image.grid, move),
        partial(ndimage.affine_transform, image.data, matrix),
    )
    sigmas = np.full(3, 0.8)
    contests: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "linear": (partial(ours, "linear"), partial(scipys, order=1)),
        "Lanczos : cubic spline": (partial(ours, "lanczos"), partial(scipys, order=3)),
        "smoothing": (
            partial(smooth_narrow, image.data, sigmas),
            partial(ndimage.gaussian_filter, image.data.T, sigmas, mode="nearest", radius=2),
        ),
    }
    print(f"{'one volume':24}{'ms':>8}{'scipy ms':>10}{'ratio':>8}")
    for name, pair in contests.items():
        ours_s, scipy_s = (min(cpu_s(work) for _ in range(3)) for work in pair)
        print(f"{name:24}{1e3 * ours_s:8.1f}{1e3 * scipy_s:10.1f}{scipy_s / ours_s:8.1f}")


def time_steps(run: Volume, truth: Array) -> None:
    motion = estimate_motion(run)
    found, mask = motion.reference_to_volumes, head_mask(motion.reference)
    field_hz = 40 * np.sin(np.indices(SHAPE)[1] / 20)
    encoding, times_s = PhaseEncoding("j-", 0.05), np.linspace(0, 2.9, SHAPE[2])
    steps: dict[str, Callable[[], object]] = {
        "motion": partial(estimate_motion, run),
        "resampling with a field": partial(
            resample_series, run, run.grid, found, field_hz, encoding
        ),
        "slice timing": partial(shift_slices, run, times_s, 2, 3.0, 1.5),
        "head mask": partial(head_mask, motion.reference),
        "confounds": partial(confounds, run, mask, found, 3.0, 0),
        "temporal SNR": partial(temporal_snr, run, mask, 0),
    }
    print(f"\n{'one run':24}{'s':>8}{'ms/volume':>10}{'peak MB of arrays, with the input':>36}")
    for name, work in steps.items():
        seconds = cpu_s(work)
        tracemalloc.start()  # It slows the work, so time and memory are measured apart.
        work()
        peak_mb = (tracemalloc.get_traced_memory()[1] + run.data.nbytes) / 1e6
        tracemalloc.stop()
        print(f"{name:24}{seconds:8.1f}{1e3 * seconds / VOLUMES:10.0f}{peak_mb:8.0f}")
    found = found @ np.mean(np.linalg.inv(found) @ truth, axis=0)
    points = run.grid.points()[::101]
    worst = max(displacement_mm(a, b, points) for a, b in zip(found, truth, strict=True))
    print(f"\nRMS motion error of the worst volume: {worst:.3f} voxel")


if __name__ == "__main__":
    series, poses = make_run()
    compare_kernels(series.like(series.data[..., 0]), poses[0])
    time_steps(series, poses)
