"""Time and memory of the command on images past each limit, under a cap of 2 GB.

python benchmarks/image_limits.py
"""

import gzip
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

CAP_BYTES = 2 * 10**9
BOLD = "sub-01/func/sub-01_task-a_bold.nii.gz"
T1W = "sub-01/anat/sub-01_T1w.nii.gz"
MASK = "derivatives/manual/sub-01/sub-01_label-V1_mask.nii.gz"
# The file, its header's shape and its vox_offset
CASES = {
    "axis": (MASK, (30_000, 8, 8), 544),
    "voxels a volume": (T1W, (2000, 2000, 2000), 544),
    "volumes": (BOLD, (8, 8, 8, 10**6), 544),
    "bytes": (BOLD, (512, 512, 512, 1000), 544),
    "vox_offset": (T1W, (8, 8, 8), 2**32),
    "extent": (MASK, (4000, 8, 8), 544),
}


def write(path: Path, shape: tuple[int, ...], offset: int, zeros: int) -> None:
    """A header, followed by ``zeros`` times 16 MiB of zeros."""
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_sform(np.diag([0.8, 0.8, 0.8, 1]), code=1)
    header["vox_offset"] = offset
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(header.binaryblock) + gzip.compress(bytes(2**24)) * zeros)


def refuse(root: Path, name: str, shape: tuple[int, ...], offset: int) -> str:
    bids = root / "bids"
    write(bids / BOLD, (8, 8, 8, 10), 544, 1)
    write(bids / name, shape, offset, 512)
    (bids / "task-a_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    description = {"Name": "limits", "BIDSVersion": "1.10.0"}
    (bids / "dataset_description.json").write_text(json.dumps(description))
    command = [Path(sys.executable).with_name("bids_stereo"), bids, root / "out", "participant"]
    start = time.perf_counter()
    with (root / "log").open("w") as log:
        job = subprocess.Popen(
            command,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
        )
        _, status, usage = os.wait4(job.pid, 0)
    named = "the limit" in " ".join((root / "log").read_text().split())
    return (
        f"exit {os.waitstatus_to_exitcode(status)}, limit named: {named}, "
        f"{time.perf_counter() - start:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU, "
        f"{usage.ru_maxrss / 1024:.0f} MiB"
    )


if __name__ == "__main__":
    for case, fault in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            print(f"{case}: {refuse(Path(folder), *fault)}", flush=True)
