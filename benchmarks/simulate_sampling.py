"""The simulator's two kernels against SciPy and NumPy, on one volume of the default study."""

import time

import numpy as np
from scipy.ndimage import affine_transform

from bids_stereo.core.space import Grid, Volume
from bids_stereo.simulate.sampling import push, sample


def cpu_s(function):
    function()
    start = time.process_time()
    for _ in range(10):
        function()
    return time.process_time() - start


def push_with_numpy(mass, shift):
    ends = (np.arange(mass.shape[2]) + 1) / 2 - 4 + shift
    lines = zip(ends.reshape(-1, 144), mass.cumsum(axis=2).reshape(-1, 144) / 2, strict=True)
    return np.diff([np.interp(np.arange(65), end, total) for end, total in lines])


rng = np.random.default_rng(0)
scene, affine = rng.random((140, 156, 52), np.float32), np.diag([2.0, 1, 2, 1])
affine[:3] += 0.01
source, grid = Volume(scene, np.eye(4)), Grid((64, 144, 20), affine)
peer = cpu_s(lambda: affine_transform(scene, affine, 0, grid.shape, order=1, mode="nearest"))
print(f"sample: {peer / cpu_s(lambda: sample(source, grid)):.1f} times as fast as SciPy")
mass = rng.random((64, 20, 144), np.float32)
shift = np.full_like(mass, 1.3)
peer = cpu_s(lambda: push_with_numpy(mass, shift))
print(f"push: {peer / cpu_s(lambda: push(mass, shift, 2, 2, 4)):.1f} times as fast as NumPy")
