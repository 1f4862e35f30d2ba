"""Columns of disparity preference, in the block design of Goncalves et al. (2015)."""

from pathlib import Path

import numpy as np
from scipy.special import erf

from bids_stereo.core.space import Array, Grid
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import CortexPoints, Head
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.patterns import Waves, unit
from bids_stereo.simulate.study import Event, TrueMap
from bids_stereo.simulate.truth import SHIFT_KEY

FINE_ARCMIN = (-15, -9, -3, 3, 9, 15)
COARSE_ARCMIN = (-36, -24, -12, 12, 24, 36)
BLOCK_S = 15.0
REPEATS = 3
# Each fine level is then the nearest to a sixth of the cortex.
MAX_PREFERENCE_ARCMIN = 18.0
UNTUNED_SHARE = 0.25


def levels_arcmin(session: int) -> tuple[int, ...]:
    return COARSE_ARCMIN if session % 3 == 2 else FINE_ARCMIN


def block_design(levels: tuple[int, ...], rng: np.random.Generator) -> list[Event]:
    """Fixation, every level once in each of three shuffled sets, and fixation again."""
    order = np.concatenate([rng.permutation(len(levels)) for _ in range(REPEATS)])
    events = []
    for block, condition in enumerate(order.tolist(), start=1):
        level = levels[condition]
        name = f"{'near' if level < 0 else 'far'}{abs(level)}"
        events.append(
            Event(block * BLOCK_S, BLOCK_S, condition, {"trial_type": name, "disparity": level})
        )
    return events


class DisparityStudy:
    tasks: tuple[str, ...] = ("disparity",)
    tr_s = 3.0
    design_volumes = 100
    hrf_shift_s = 0.0
    maps_on_vertices = False

    def __init__(
        self, options: DisparityOptions, head: Head, slab: Grid, rng: np.random.Generator
    ) -> None:
        self.options, self.head, self.slab = options, head, slab
        # A surface cuts waves of all directions at pi / 4 of their frequency, on average.
        self.columns = Waves.random(2 * options.column_width_mm * np.pi / 4, 48, rng)
        self.shift_mm = options.map_shift_mm * unit(rng.normal(size=3))
        self.scatter = rng.uniform(-1, 1, slab.shape) if options.scattered else None

    def describe(self, folder: Folder) -> None:
        columns = {
            "disparity": {
                "Description": "Binocular disparity; negative is near.",
                "Units": "arcmin",
            },
            "trial_type": {"Description": "The side and size of the disparity, such as near9."},
        }
        folder.json(Path("task-disparity_events.json"), columns)

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        return block_design(levels_arcmin(session), rng)

    def responsive(self, points: CortexPoints) -> Array:
        return self.regions(points)["V3A"]

    def response(self, session: int, points: CortexPoints) -> Array:
        if session > 0 and self.shift_mm.any():
            points = self.head.locate(points.at_mm - self.shift_mm)
        preference, width = self._tuning_arcmin(points)
        sign = -1 if self.options.inverted and session == 1 else 1
        distance = (sign * np.array(levels_arcmin(session)) - preference[:, None]) / width[:, None]
        return UNTUNED_SHARE + (1 - UNTUNED_SHARE) * np.exp(-0.5 * distance**2)

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        """The back of the slab responds; a strip near its front, well apart, does not."""
        _, forward, up = ((self.slab.to_voxels(points.foot_mm) + 0.5) / self.slab.shape).T
        covered = np.abs(up - 0.5) < 0.55
        return {
            "V3A": covered & (forward < 0.45),
            "control": covered & (forward > 0.65) & (forward < 0.9),
        }

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        preference, width = self._tuning_arcmin(points)
        shift = {SHIFT_KEY: self.shift_mm.tolist()} if self.shift_mm.any() else {}
        return {
            "preference": TrueMap(
                preference, "arcmin", "Preferred disparity; negative is near.", shift
            ),
            "width": TrueMap(width, "arcmin", "SD of the Gaussian tuning curve.", shift),
        }

    def _tuning_arcmin(self, points: CortexPoints) -> tuple[Array, Array]:
        if self.scatter is None:
            # The error function makes the waves' normal distribution uniform.
            uniform = erf(self.columns.at(points.foot_mm) / np.sqrt(2))
        else:
            voxels = np.rint(self.slab.to_voxels(points.at_mm)).astype(int) % self.slab.shape
            uniform = self.scatter[tuple(voxels.T)]
        preference = MAX_PREFERENCE_ARCMIN * uniform
        return preference, self.options.width_arcmin + self.options.width_slope * np.abs(preference)
