"""The odc study's pRF runs: the bar sequence of de Hollander et al. (2021)."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_stereo.core.space import Array, Volume
from bids_stereo.simulate import bars, retinotopy
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import CortexPoints
from bids_stereo.simulate.odc import MAX_ECCENTRICITY_DEG, OdcStudy
from bids_stereo.simulate.options import OdcOptions
from bids_stereo.simulate.prf import FULL_FIELD
from bids_stereo.simulate.study import Event, TrueMap

# Onset in s, and direction in degrees: the bar moves along (-sin, -cos) of it.
SWEEPS = ((24, 0), (54, 315), (96, 180), (126, 135), (168, 90), (198, 45), (240, 270), (270, 225))
SWEEP_S = 30.0
STEPS = 20  # of a sweep; each is under half the bar's width
WIDTH = 1 / 4  # of the screen's radius
PIXELS = 80
TABLE_PLACES = 101
FINER = 0.7  # the eye runs' voxel, over that of these runs


def scan_options(options: OdcOptions) -> OdcOptions:
    """The eye runs' field of view, in larger voxels."""
    i, j, k = (int(np.ceil(n * FINER)) for n in options.matrix)
    return replace(
        options,
        runs=options.prf_runs,
        volumes=SweepStudy.design_volumes,
        matrix=(i, j, k),
        voxel_mm=options.voxel_mm / FINER,
    )


def bar_images() -> Array:
    """The share of each pixel under each bar, (x rightwards, y upwards, 4 x STEPS)."""
    centers = (np.arange(PIXELS) + 0.5) * 2 / PIXELS - 1
    x, y = centers[:, None, None], centers[None, :, None]
    angles = np.repeat(np.radians([0, 45, 90, 135]), STEPS)
    offsets = np.tile((np.arange(STEPS) + 0.5) * 2 / STEPS - 1, 4) * (1 + WIDTH / 2)
    across = np.abs(-x * np.sin(angles) - y * np.cos(angles) - offsets)
    outside = np.maximum(across - WIDTH / 2, np.hypot(x, y) - 1)
    return np.clip(0.5 - outside * PIXELS / 2, 0, 1).astype(np.float32)


def design() -> list[Event]:
    """The conditions are the bars; opposite sweeps show the same ones."""
    step_s, events = SWEEP_S / STEPS, []
    for onset_s, direction in SWEEPS:
        first = direction % 180 // 45 * STEPS
        shown = range(first, first + STEPS)[:: 1 if direction < 180 else -1]
        events += [Event(onset_s + n * step_s, step_s, bar, {}) for n, bar in enumerate(shown)]
    return events


class SweepStudy:
    """Both eyes see the bars, so the response has no columns and no blind spot."""

    tasks: tuple[str, ...] = ("prf",)
    tr_s = 2.7
    design_volumes = 118
    hrf_shift_s = 0.0
    maps_on_vertices = True

    def __init__(self, brain: OdcStudy) -> None:
        self.brain, self.radius_deg = brain, brain.options.screen_radius_deg
        outer_deg = retinotopy.FOVEAL_SIGMA_DEG + retinotopy.SIGMA_SLOPE * MAX_ECCENTRICITY_DEG
        self.coverage = bars.Coverage(
            retinotopy.FOVEAL_SIGMA_DEG.min(),
            outer_deg.max(),
            bar_images(),
            np.linspace(-1, 1, PIXELS + 1) * self.radius_deg,
            np.linspace(-1, 1, TABLE_PLACES) * (MAX_ECCENTRICITY_DEG + 0.01),
        )
        self._last = np.zeros((0, 3)), np.zeros(0)

    def describe(self, folder: Folder) -> None:
        """Write apertures with one frame a volume: the mean of what is shown during it."""
        starts_s = np.arange(self.design_volumes) * self.tr_s
        shares = np.zeros((4 * STEPS, len(starts_s)), np.float32)
        for event in design():
            end_s = np.minimum(starts_s + self.tr_s, event.onset_s + event.duration_s)
            shares[event.condition] += np.maximum(end_s - np.maximum(starts_s, event.onset_s), 0)
        frames = np.clip(bar_images() @ shares / self.tr_s, 0, 1)
        sidecar = {"Extent": [2 * self.radius_deg] * 2, "FrameDuration": self.tr_s}
        name = Path("stimuli", "task-prf_apertures.nii.gz")
        folder.image(name, Volume(frames[:, :, None], np.eye(4)), sidecar, self.tr_s)

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        return design()

    def responsive(self, points: CortexPoints) -> Array:
        return self.brain.responsive(points)

    def response(self, session: int, points: CortexPoints) -> Array:
        # The same columns are asked for at several depths in a row.
        if self._last[0] is not points.foot_mm:
            fields = self.brain.fields(points.foot_mm)
            shares = self.coverage.of(fields.x_deg, fields.y_deg, fields.sigma_deg)
            self._last = points.foot_mm, FULL_FIELD * shares
        return self._last[1]

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        return self.brain.regions(points)

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        return self.brain.maps(points)
