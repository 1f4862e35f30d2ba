"""Run PyHySCO (Julian and Ruthotto) with its command's defaults, in its own environment.

Usage: ``python hysco.py FOLDER AXIS``. The folder holds 0.nii.gz and 1.nii.gz, and receives
result.npz: the first scan's shift in mm, and the time taken without imports and files.
"""

import sys
import time
from importlib import import_module
from typing import Any

import numpy as np


def main(folder: str, axis: int) -> None:
    torch = import_module("torch")
    model = import_module("EPI_MRI.EPIMRIDistortionCorrection")
    optimizer = import_module("optimization.GaussNewton").GaussNewton
    scans = (f"{folder}/{number}.nii.gz" for number in (0, 1))
    data = model.DataObject(*scans, axis + 1, device="cpu", dtype=torch.float32)

    def fit(iterations: int) -> Any:
        loss = model.EPIMRIDistortionCorrection(data, alpha=300, beta=1e-4)
        start = loss.initialize(blur_result=True)
        return optimizer(loss, max_iter=iterations, path=f"{folder}/").run_correction(start)

    fit(0)  # PyTorch sets itself up on first use.
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    faces_mm = fit(50)
    wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    # The shift is given between voxels, with the phase axis last.
    faces_mm = faces_mm.reshape(*data.m[:2].tolist(), -1)
    shift_mm = ((faces_mm[..., 1:] + faces_mm[..., :-1]) / 2).permute(data.p).numpy()
    np.savez(f"{folder}/result.npz", shift_mm=shift_mm, wall_s=wall_s, cpu_s=cpu_s)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
