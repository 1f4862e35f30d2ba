"""How the check of given surfaces scores right and wrong ones.

Usage: python benchmarks/surface_check.py PYCORTEX_S1_DIR
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume
from bids_stereo.io.surfaces import read_mesh
from bids_stereo.preproc.surface_check import matched_cortex, measure_fit


def score(name: str, cortex: Cortex, t1w: Volume) -> None:
    turn = Rotation.from_euler("x", 3, degrees=True).as_matrix()
    centre = cortex.white_mm.mean(axis=0)
    changes = {
        "as given": lambda points: points,
        "mirrored": lambda points: points * [-1, 1, 1],
        "turned 3 degrees": lambda points: (points - centre) @ turn + centre,
    }
    for mm in (1, 2, 5):
        for axis, step in zip("xyz", mm * np.eye(3), strict=True):
            changes[f"{mm} mm in {axis}"] = lambda points, step=step: points + step
    for change, move in changes.items():
        start = time.process_time()
        meshes = ((move(points), cortex.faces) for points in (cortex.white_mm, cortex.pial_mm))
        fit = measure_fit(matched_cortex(*meshes), t1w)
        print(
            f"{name} {change:17} agreement {fit.agreement:.2f}, displaced {fit.displaced:.2f}, "
            f"offset {fit.offset_mm:.2f} mm: {'dropped' if fit.fault() else 'kept'} "
            f"({time.process_time() - start:.1f} s)"
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    white, pial = (read_mesh(folder / "surfaces" / f"{kind}_lh.gii") for kind in ("wm", "pia"))
    cortex, t1w = matched_cortex(white, pial), read_volume(folder / "anatomicals" / "raw.nii.gz")
    score("S1", cortex, t1w)
    noise = np.random.default_rng(0).standard_normal(t1w.data.shape, np.float32)
    for ratio in (20, 10):  # white matter is at 110 in this image
        fit = measure_fit(cortex, t1w.like(t1w.data + 110 / ratio * noise))
        print(f"S1 at an SNR of {ratio}: {fit}: {'dropped' if fit.fault() else 'kept'}")
