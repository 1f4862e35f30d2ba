"""Regions that differ in their tuning to position in depth (Henderson et al. 2019)."""

from pathlib import Path

import numpy as np
from scipy.special import erf, expit

from bids_stereo.core.space import Array, Grid
from bids_stereo.simulate import spheres
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import CortexPoints, Head
from bids_stereo.simulate.options import DepthOptions
from bids_stereo.simulate.patterns import Waves, spread_directions
from bids_stereo.simulate.study import Event, TrueMap

KINDS = ("strong", "weak", "horizontal", "control")
# Far enough apart that neither blur nor veins carry one region's signal into the next.
GAP_MM, GAP_VOXELS = 6.0, 3.0
WAVELENGTH_MM = 12.0
MAX_X, X_WIDTHS = 2.4, (0.45, 0.9)
MAX_ARCMIN, WIDTHS_ARCMIN = 55.0, (9.0, 18.0)
MAX_SIGMOID_SHARE = 0.5
UNTUNED, TUNED = 0.5, 2.0
# The part of the response to depth that is confined to the receptive field.
JOINT_SHARE = 0.3
PARTICIPANT_SD, REGION_SD, HRF_SD_S = 0.15, 0.1, 0.3

DISPARITY_ARCMIN = spheres.disparity_arcmin(spheres.X, spheres.Z)
# Scene x tells depth, as near rows are narrower, and so does azimuth within a run, as rows are
# staggered. A sphere's rank in its row does not: every depth has each rank once in every run.
RANK_X = spheres.FAR_ROW_X.reshape(-1, 2).mean(axis=1).repeat(2)


def _gaussian(values: Array, centers: Array, widths: Array) -> Array:
    return np.exp(-0.5 * ((values - centers[:, None]) / widths[:, None]) ** 2)


class DepthStudy:
    tasks: tuple[str, ...] = (spheres.TASK, spheres.LOCALIZER)
    tr_s = 2.0
    design_volumes = 150
    maps_on_vertices = False

    def __init__(
        self, options: DepthOptions, head: Head, slab: Grid, rng: np.random.Generator
    ) -> None:
        self.options, self.slab = options, slab
        ranges = {
            "x": (-MAX_X, MAX_X),
            "xwidth": X_WIDTHS,
            "preference": (-MAX_ARCMIN, MAX_ARCMIN),
            "width": WIDTHS_ARCMIN,
            "sigmoid": (0.0, MAX_SIGMOID_SHARE),
        }
        self.fields = {
            name: (Waves.random(WAVELENGTH_MM, 48, rng), *ends) for name, ends in ranges.items()
        }
        self.hrf_shift_s = float(rng.normal(0, HRF_SD_S))
        turn, kind = np.divmod(np.arange(options.regions), len(KINDS))
        self.names = [f"{KINDS[k]}{t + 1 if t else ''}" for t, k in zip(turn, kind, strict=True)]
        self.kinds = np.array(KINDS)[kind]
        self.gains = rng.lognormal(rng.normal(0, PARTICIPANT_SD), REGION_SD, options.regions)
        self.depth_gains = self.gains * np.array([1, options.weak_signal, 0, 0])[kind]

    def describe(self, folder: Folder) -> None:
        scene = "In scene units; the eyes are 0.8 apart and 10 from fixation."
        columns = {
            "position_z": {"Description": f"Toward the viewer from fixation. {scene}"},
            "position_x": {"Description": f"Rightwards from fixation. {scene}"},
            "disparity": {
                "Description": "The disparity of the sphere's centre; negative is near.",
                "Units": "arcmin",
            },
        }
        folder.json(Path(f"task-{spheres.TASK}_events.json"), columns)
        if self.options.localizer_runs:
            quadrant = {"trial_type": {"Description": "The quadrant that dots fill."}}
            folder.json(Path(f"task-{spheres.LOCALIZER}_events.json"), quadrant)

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        """A first run; ``SphereSession`` mirrors the even ones."""
        if task == spheres.LOCALIZER:
            return spheres.quadrant_blocks(rng)
        return spheres.sphere_trials(1, rng)

    def responsive(self, points: CortexPoints) -> Array:
        return np.isin(self._region(points), np.flatnonzero(self.kinds != "control"))

    def response(self, session: int, points: CortexPoints) -> Array:
        region, tuning = self._region(points), self._tuning(points)
        horizontal = (self.kinds[region] == "horizontal")[:, None]
        across = _gaussian(
            np.where(horizontal, RANK_X, spheres.FAR_ROW_X), tuning["x"], tuning["xwidth"]
        )
        preference, width, share = tuning["preference"], tuning["width"], tuning["sigmoid"][:, None]
        # Near cells lie among those tuned to near, and far cells among those tuned to far.
        beyond = (DISPARITY_ARCMIN - preference[:, None] / 2) * np.sign(preference[:, None])
        along = (1 - share) * _gaussian(DISPARITY_ARCMIN, preference, width)
        along += share * expit(2 * beyond / width[:, None])
        along *= 1 - JOINT_SHARE + JOINT_SHARE * across
        places = self.gains[region, None] * (UNTUNED + TUNED * across)
        places += self.depth_gains[region, None] * TUNED * along
        quadrants = [places[:, inside].mean(axis=1) for inside in spheres.QUADRANTS.values()]
        return np.column_stack([places, *quadrants])

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        region = self._region(points)
        return {name: region == index for index, name in enumerate(self.names)}

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        region, tuning = self._region(points), self._tuning(points)
        words = {
            "x": ("scene units", "Preferred horizontal position, as in the farthest row."),
            "xwidth": ("scene units", "SD of the Gaussian tuning to horizontal position."),
            "preference": ("arcmin", "Preferred disparity; negative is near."),
            "width": ("arcmin", "SD of the Gaussian tuning to disparity."),
            "sigmoid": ("1", "The share of near or far cells in the response to disparity."),
        }
        delay: dict[str, object] = {"ResponseDelay": self.hrf_shift_s}
        return {name: TrueMap(tuning[name], *words[name]) for name in words} | {
            "gain": TrueMap(self.gains[region], "1", "Scale of the rest of the response.", delay),
            "depthgain": TrueMap(self.depth_gains[region], "1", "Scale of the response to depth."),
        }

    def _tuning(self, points: CortexPoints) -> dict[str, Array]:
        # The error function makes the waves' normal distribution uniform.
        return {
            name: low + (high - low) * (1 + erf(waves.at(points.foot_mm) / np.sqrt(2))) / 2
            for name, (waves, low, high) in self.fields.items()
        }

    def _region(self, points: CortexPoints) -> Array:
        """Each point's region (n,), or -1. Regions are cones about evenly spread directions."""
        options, shape = self.options, np.array(self.slab.shape)
        voxels = self.slab.to_voxels(points.foot_mm) - (shape - 1) / 2
        directions = spread_directions(options.regions)
        along_mm = options.voxel_mm * voxels @ directions.T
        nearest = along_mm.argmax(axis=1)
        apart = np.linalg.norm(directions[:, None] - directions, axis=-1)[nearest]
        half_gap_mm = max(GAP_MM, GAP_VOXELS * options.voxel_mm) / 2
        clear = (along_mm.max(axis=1, keepdims=True) - along_mm >= half_gap_mm * apart).all(axis=1)
        return np.where(clear & (np.abs(voxels) < shape / 2).all(axis=1), nearest, -1)
