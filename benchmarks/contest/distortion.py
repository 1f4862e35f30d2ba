"""The field from a reversed pair, scored as the RMS error of the shift that it implies.

Every engine gets the same two averaged scans. Imports, compilation and reading the scans are not
timed; an outside program's time includes the files that it is driven through. PyHySCO runs in its
own environment: put its `pyhysco` command on PATH, or name its Python in PYHYSCO_PYTHON.
"""

import json
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.contest.frame import Entry, Setting, Slab, Timing, installed, note, timed
from bids_stereo.core.space import Array, PhaseEncoding, Volume
from bids_stereo.engines.registry import DISTORTION
from bids_stereo.io.images import read_series
from bids_stereo.preproc.distortion import field_from_phase, field_from_reversed, phase_to_radians
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.resample import resample

STEP = "distortion"
SIEMENS_ECHO_GAP_S = 0.00246


@dataclass(frozen=True, eq=False)
class Case:
    """A pair, and the field that it should give within a mask, on the first scan's grid."""

    name: str
    scans: list[tuple[Volume, PhaseEncoding]]
    field_hz: Array
    mask: Array

    def entry(self, engine: str, field_hz: Array, timing: Timing) -> Entry:
        error_hz = np.sqrt(np.mean((field_hz - self.field_hz)[self.mask] ** 2))
        error = float(error_hz * self.scans[0][1].readout_s)
        return Entry(STEP, self.name, engine, timing, error, "voxel", unit="pair")


def averaged(path: Path) -> Volume:
    series = read_series(path)
    return series.like(series.data.mean(axis=3))


def simulated(slab: Slab) -> Case:
    scans = [(averaged(path), encoding) for path, encoding in slab.pair]
    return Case("slab", scans, *slab.field_and_brain(slab.pair[0][0]))


def measured(folder: Path) -> Case:
    """The reference is the session's phase-difference map, which has errors of its own."""
    scans = []
    for name in ("dir-PA_epi", "dir-AP_epi"):
        sidecar = json.loads((folder / f"{name}.json").read_text())
        encoding = PhaseEncoding(sidecar["PhaseEncodingDirection"], sidecar["TotalReadoutTime"])
        scans.append((averaged(folder / f"{name}.nii.gz"), encoding))
    phase, magnitude = (averaged(folder / f"{name}.nii.gz") for name in ("phasediff", "magnitude1"))
    radians = phase.like(phase_to_radians(phase.data))
    grid = scans[0][0].grid
    fieldmap = field_from_phase(radians, magnitude, SIEMENS_ECHO_GAP_S)
    field_hz = resample(fieldmap.field_hz, grid).data
    mask = head_mask(resample(magnitude, grid)) & np.isfinite(field_hz)
    return Case(folder.name, scans, field_hz, mask)


def hysco_python() -> str | None:
    if named := os.environ.get("PYHYSCO_PYTHON"):
        return named
    command = shutil.which("pyhysco")
    return str(Path(command).resolve().with_name("python")) if command else None


def hysco(python: str, case: Case) -> Entry:
    first, encoding = case.scans[0]
    with tempfile.TemporaryDirectory() as folder:
        for number, (image, _) in enumerate(case.scans):
            nib.Nifti1Image(image.data, image.affine).to_filename(f"{folder}/{number}.nii.gz")
        script = str(Path(__file__).with_name("hysco.py"))
        command = [python, "-I", script, folder, str(encoding.axis)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with np.load(f"{folder}/result.npz") as result:
            shift = result["shift_mm"] / first.grid.voxel_mm[encoding.axis]
            timing = Timing(float(result["wall_s"]), float(result["cpu_s"]))
    return case.entry("PyHySCO", shift / encoding.voxels_per_hz, timing)


def race(setting: Setting) -> list[Entry]:
    cases = [simulated(setting.slab)]
    if folder := setting.public("siemens-session"):
        cases.append(measured(folder))
    engines = dict(installed(STEP, DISTORTION))
    python = hysco_python()
    if python is None:
        note(f"{STEP}: PyHySCO is not installed. Put pyhysco on PATH, or set PYHYSCO_PYTHON.")
    field_from_reversed(cases[-1].scans)  # Compiles the kernels.
    entries = []
    for case in cases:
        for name, engine in engines.items():
            fieldmap, timing = timed(partial(engine.from_reversed, case.scans))
            entries.append(case.entry(name, fieldmap.field_hz.data, timing))
        if python is not None:
            entries.append(hysco(python, case))
    return entries
