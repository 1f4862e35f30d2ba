"""Receptive fields mapped with bars of several kinds, as in Alvarez et al. (2021)."""

from pathlib import Path

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.simulate import bars, retinotopy
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import CortexPoints, Head, brain_semi_axes_mm
from bids_stereo.simulate.options import PrfOptions
from bids_stereo.simulate.patterns import unit
from bids_stereo.simulate.study import Event, TrueMap

TASKS = ("checkerboard", "disparity", "motion", "luminance", "anticorrelated")
# The response to a stimulus that fills the field. A passing bar gives about a third of it.
FULL_FIELD = 3.0


class PrfStudy:
    """The conditions are the bars of the first task, then those that the later tasks share."""

    tr_s = 2.0
    design_volumes = len(bars.sequence())
    maps_on_vertices = True

    def __init__(
        self, options: PrfOptions, head: Head, slab: Grid, rng: np.random.Generator
    ) -> None:
        self.options, self.hrf_shift_s = options, options.hrf_shift_s
        self.tasks: tuple[str, ...] = TASKS[: options.tasks]
        self.brain_mm = brain_semi_axes_mm(head.semi_axes_mm)
        self.forward = unit(slab.affine[:3, 1])
        foveal_deg = retinotopy.FOVEAL_SIGMA_DEG
        outer_deg = foveal_deg + retinotopy.SIGMA_SLOPE * retinotopy.MAX_ECCENTRICITY_DEG
        self.coverage = bars.Coverage(
            foveal_deg.min() * min(options.size_ratio, 1),
            outer_deg.max() * max(options.size_ratio, 1),
        )

    def describe(self, folder: Folder) -> None:
        apertures = Volume(bars.frames()[:, :, None, : self.options.volumes], np.eye(4))
        sidecar = {"Extent": [2 * bars.RADIUS_DEG] * 2, "FrameDuration": self.tr_s}
        for task in self.tasks:
            name = Path("stimuli", f"task-{task}_apertures.nii.gz")
            folder.image(name, apertures, sidecar, self.tr_s)

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        first = 0 if task == TASKS[0] else bars.BARS
        return [
            Event(frame * self.tr_s, self.tr_s, first + bar, {})
            for frame, bar in enumerate(bars.sequence().tolist())
            if bar != bars.BLANK
        ]

    def responsive(self, points: CortexPoints) -> Array:
        return self._fields(points).area > 0

    def response(self, session: int, points: CortexPoints) -> Array:
        fields, options = self._fields(points), self.options
        ratios = [(1.0, 1.0), (options.size_ratio, options.signal_ratio)][: options.tasks]
        return FULL_FIELD * np.hstack(
            [
                signal * self.coverage.of(fields.x_deg, fields.y_deg, size * fields.sigma_deg)
                for size, signal in ratios
            ]
        )

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        if not self.options.regions:
            return {}
        area = self._fields(points).area
        return {name: area == code for code, name in enumerate(retinotopy.AREAS, start=1)}

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        return field_maps(self._fields(points))

    def _fields(self, points: CortexPoints) -> retinotopy.Fields:
        return retinotopy.receptive_fields(points.foot_mm, self.brain_mm, self.forward)


def field_maps(fields: retinotopy.Fields) -> dict[str, TrueMap]:
    labels: dict[str, object] = {"Labels": dict(enumerate(retinotopy.AREAS, start=1))}
    return {
        "x": TrueMap(fields.x_deg, "deg", "Centre of the field, right of fixation."),
        "y": TrueMap(fields.y_deg, "deg", "Centre of the field, above fixation."),
        "sigma": TrueMap(fields.sigma_deg, "deg", "SD of the Gaussian, in the first task."),
        "areas": TrueMap(fields.area, "1", "Visual area; 0 is none.", labels),
    }
