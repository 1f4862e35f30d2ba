"""Accuracy and CPU time of depth and flat patches, with the kernels' ratios to libigl.

DATA holds the public data sets laynii-layers and pycortex-s1. From the repository's root:

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.depth DATA
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import igl
import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.preproc.depth import rim_layers, voxel_layers
from bids_stereo.preproc.depth.raster import between, inside
from bids_stereo.preproc.flatten import distortion, flatten
from tests.preproc.depth.shells import SHELLS, box, read, s1_cortex


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def closed_forms() -> None:
    grid = box(9, 0.3)
    for shell in SHELLS:
        for model in ("equivol", "equidist"):
            found = (
                voxel_layers({"L": shell.cortex()}, grid, model),
                rim_layers(shell.rim(grid), model),
            )
            mesh, rim = (np.nanmean(abs(f.depth - shell.depth_image(grid, model))) for f in found)
            print(f"{shell} {model}: mean error {mesh:.3f} from surfaces, {rim:.3f} from a rim")


def laynii(folder: Path) -> None:
    found, seconds = timed(rim_layers, read(folder / "sc_rim.nii.gz"), "equidist")
    grey = np.isfinite(found.depth)
    r = np.corrcoef(found.depth[grey], read(folder / "sc_layers.nii.gz").data[grey])[0, 1]
    print(f"sc_rim: r = {r:.3f} in {grey.sum()} voxels, {seconds:.1f} s")


def kernels(cortex: Cortex) -> None:
    """A box of 1 mm voxels in the middle of a hemisphere, by our kernels and by libigl."""
    grid = box(80, 1.0)
    white, pial = (
        grid.to_voxels(points - cortex.mid_mm.mean(axis=0))
        for points in (cortex.white_mm, cortex.pial_mm)
    )
    voxels = np.argwhere(np.ones(grid.shape)).astype(float)
    chain = np.sort(cortex.faces, axis=1).astype(np.int64)
    chain = np.hstack([chain, chain + len(white)])
    corners, solids = np.vstack([white, pial]), np.vstack([chain[:, i : i + 4] for i in range(3)])

    def search() -> Any:
        tree = igl.AABB()
        tree.init(corners, solids)
        return igl.in_element(corners, solids, voxels, tree)

    ours = timed(between, white, pial, cortex.faces, grid.shape)[1]
    print(f"between: {timed(search)[1] / ours:.0f} times as fast as igl.in_element")
    ours = timed(inside, white, cortex.faces, grid.shape)[1]
    theirs = timed(igl.fast_winding_number, white, cortex.faces, voxels)[1]
    print(f"inside: {theirs / ours:.0f} times as fast as igl.fast_winding_number")


def patches(cortices: dict[str, Cortex], folder: Path) -> None:
    regions = dict(np.load(folder / "rois_v123.npz"))
    regions["posterior_lh"] = np.argsort(cortices["L"].mid_mm[:, 1])[:60_000]
    for name, vertices in regions.items():
        cortex = cortices[name[-2].upper()]
        patch, seconds = timed(flatten, cortex, np.isin(np.arange(len(cortex.white_mm)), vertices))
        print(f"{name}, {len(vertices)} vertices: {distortion(cortex, patch)}, {seconds:.1f} s")


def main(data: Path) -> None:
    closed_forms()
    laynii(data / "laynii-layers")
    folder = data / "pycortex-s1"
    cortices = {"L": s1_cortex(folder, "lh"), "R": s1_cortex(folder, "rh")}
    grid = read(folder / "anatomicals/raw.nii.gz").grid
    print(f"voxel_layers of S1: {timed(voxel_layers, cortices, grid, 'equivol')[1]:.1f} s")
    kernels(cortices["L"])
    patches(cortices, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
