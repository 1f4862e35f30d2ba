"""One undistorted volume of the simulator, with its anatomy and its true place."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Array, Volume
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth


def pose(*values, center_mm=(0, 0, 0)):
    """From three shifts in mm and three turns in degrees."""
    return rigid_matrix(np.r_[values[:3], np.radians(values[3:])], np.array(center_mm))


@dataclass(frozen=True)
class Simulated:
    epi: Volume
    t1w: Volume
    cortices: list[Cortex]
    truth: Array  # epi_to_t1w

    def off_mm(self, epi_to_t1w):
        return displacement_mm(epi_to_t1w, self.truth, self.epi.grid.points(head_mask(self.epi)))

    def moved(self, header):
        """The same scan under another header."""
        return replace(self, epi=self.epi.moved(header), truth=self.truth @ np.linalg.inv(header))


@cache
def simulated(seed=0):
    options = DisparityOptions(
        sessions=1, runs=1, volumes=1, field_hz=0, fieldmap="none", seed=seed
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        simulate("disparity", folder, options)
        truth = Truth(folder)
        bold, t1w = (next(folder.glob(f"sub-01/**/*_{end}.nii.gz")) for end in ("bold", "T1w"))
        cortices = [Cortex(truth.surface(h, "white")[0], *truth.surface(h, "pial")) for h in "LR"]
        epi_to_t1w = np.linalg.inv(truth.head_to_scanner(bold)[0])
        return Simulated(read_volume(bold), read_volume(t1w), cortices, epi_to_t1w)
