"""Ocular dominance columns under two attention tasks, as in de Hollander et al. (2021)."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erf, expit

from bids_stereo.core.space import Array, Grid
from bids_stereo.simulate import retinotopy
from bids_stereo.simulate.columns import Columns
from bids_stereo.simulate.cortex import Hemisphere
from bids_stereo.simulate.folder import TRUTH, Folder
from bids_stereo.simulate.head import CortexPoints, Head, brain_semi_axes_mm
from bids_stereo.simulate.options import OdcOptions
from bids_stereo.simulate.patterns import unit
from bids_stereo.simulate.prf import field_maps
from bids_stereo.simulate.study import Event, TrueMap
from bids_stereo.simulate.truth import SPOT_KEY
from bids_stereo.simulate.vessels import tissue_change

TASKS = ("checkerboard", "fixation")  # the stimulus is attended in the first
EYES = ("left", "right")
FIRST_BLOCK_S = 12
BLOCKS_S = (12, 16, 20, 24, 20, 16, 12)  # of the right eye, and then of the left
# Fine enough for the vertices to carry a wavelength of 2 mm.
VERTEX_AREA_MM2 = 0.25
MAX_ECCENTRICITY_DEG = 20.0
# The periphery has more cortex than in life, and the blind spot is wider: in a small head it
# would otherwise be no larger than a column.
HALVING_DEG = 6.0
SPOT_DEG, SPOT_SEMI_AXES_DEG, SPOT_EDGE = (15.0, -1.5), (3.5, 5.0), 0.05
MEAN_RESPONSE, SELECTIVITY = 0.8, 0.5
EYE_SD, ATTENTION_SD = 0.2, 0.3  # of the cortical depth
PROFILE_DEPTHS = 101
RIM_MM = 2.0


class OdcStudy:
    """The conditions are the left and the right eye when attended, and then when not."""

    tasks: tuple[str, ...] = TASKS
    tr_s = 4.0
    design_volumes = 66
    hrf_shift_s = 0.0
    maps_on_vertices = True

    def __init__(
        self, options: OdcOptions, head: Head, slab: Grid, rng: np.random.Generator
    ) -> None:
        self.options, self.head = options, head
        self.brain_mm = brain_semi_axes_mm(head.semi_axes_mm)
        self.forward = unit(slab.affine[:3, 1])
        self.columns = {side: self._grow(mesh, rng) for side, mesh in head.hemispheres.items()}
        self._last = np.zeros((0, 3)), np.zeros(0)

    def describe(self, folder: Folder) -> None:
        columns = {"eye": {"Description": "The eye that sees the checkerboard: left or right."}}
        for task in self.tasks:
            folder.json(Path(f"task-{task}_events.json"), columns)

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        events, onset_s = [], FIRST_BLOCK_S
        for duration_s in BLOCKS_S:
            for eye in ("right", "left"):
                condition = 2 * TASKS.index(task) + EYES.index(eye)
                events.append(Event(onset_s, duration_s, condition, {"eye": eye}))
                onset_s += duration_s
        return events

    def fields(self, foot_mm: Array) -> retinotopy.Fields:
        return retinotopy.receptive_fields(
            foot_mm, self.brain_mm, self.forward, MAX_ECCENTRICITY_DEG, HALVING_DEG
        )

    def responsive(self, points: CortexPoints) -> Array:
        return self.fields(points.foot_mm).area > 0

    def response(self, session: int, points: CortexPoints) -> Array:
        # The same columns are asked for at several depths in a row.
        if self._last[0] is not points.foot_mm:
            self._last = points.foot_mm, self._preference(points.foot_mm)
        stimulation, attention = self._profiles(points.depth)
        by_eye = stimulation[:, None] * (1 + SELECTIVITY * np.outer(self._last[1], [1, -1]))
        return MEAN_RESPONSE * np.hstack([by_eye + attention[:, None], by_eye])

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        if not self.options.regions:
            return {}
        area = self.fields(points.foot_mm).area
        return {"V1": area == 1, "V2": area == 2}

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        about: dict[str, object] = {"Wavelength": self.options.wavelength_mm}
        if self.options.blind_spot:
            about[SPOT_KEY] = {"L": SPOT_DEG, "R": (-SPOT_DEG[0], SPOT_DEG[1])}
        text = "Eye preference, from -1 (right) to 1 (left); 0 in V2 and V3."
        eye = TrueMap(self._preference(points.foot_mm), "1", text, about)
        return {"eye": eye, **field_maps(self.fields(points.foot_mm))}

    def write_profiles(self, folder: Folder, subject: str) -> None:
        """Percent signal change by depth in a column of preference 1, without and with draining."""
        depth = np.linspace(0, 1, PROFILE_DEPTHS)
        mid_mm = self.head.hemispheres["L"].mid_mm
        preference = self._preference(mid_mm)
        foot_mm = np.tile(mid_mm[preference.argmax()], (len(depth), 1))
        points, table = CortexPoints(foot_mm, foot_mm, depth), {"depth": depth}
        for ending, veins in (("", 0.0), ("_drained", self.options.veins)):
            options = OdcOptions(veins=veins, active_depth=self.options.active_depth)
            percent = 100 * self.options.signal * tissue_change(self, 0, points, options)
            attended, _, left, right = percent.T
            table[f"stimulation{ending}"] = (left + right) / 2
            table[f"eye{ending}"] = (left - right) / preference.max()
            table[f"attention{ending}"] = attended - left
        rows = np.column_stack(list(table.values())).round(5).tolist()
        folder.table(TRUTH / subject / f"{subject}_profiles.tsv", list(table), rows)

    def _grow(self, mesh: Hemisphere, rng: np.random.Generator) -> Columns:
        """Columns on V1 and a rim around it, so that the mesh's edge does not shape them."""
        fields, options = self.fields(mesh.mid_mm), self.options
        tree = KDTree(mesh.mid_mm[fields.area == 1])
        near = np.isfinite(tree.query(mesh.mid_mm, distance_upper_bound=RIM_MM)[0])
        faces = mesh.faces[near[mesh.faces].all(axis=1)]
        eccentricity = np.hypot(fields.x_deg, fields.y_deg)
        return Columns(
            mesh.mid_mm, faces, eccentricity, options.wavelength_mm, options.orientation_bias, rng
        )

    def _preference(self, foot_mm: Array) -> Array:
        fields, preference = self.fields(foot_mm), np.zeros(len(foot_mm))
        in_v1, on_left = fields.area == 1, foot_mm[:, 0] < 0
        for side, chosen in (("L", in_v1 & on_left), ("R", in_v1 & ~on_left)):
            # The error function makes the pattern's normal distribution uniform.
            preference[chosen] = erf(self.columns[side].at(foot_mm[chosen]) / np.sqrt(2))
        if self.options.blind_spot:
            # The right eye is blind at a place in the right field, which the left hemisphere maps.
            place_deg = np.column_stack([np.abs(fields.x_deg), fields.y_deg])
            radius = np.linalg.norm((place_deg - SPOT_DEG) / SPOT_SEMI_AXES_DEG, axis=1)
            share = in_v1 * expit((1 - radius) / SPOT_EDGE)
            preference += share * (np.where(on_left, 1, -1) - preference)
        return preference

    def _profiles(self, depth: Array) -> tuple[Array, Array]:
        """The neural response to an eye, and what attention adds, as shares of the full one."""

        def hump(center: float, sd: float) -> Array:
            return np.exp(-0.5 * ((depth - center) / sd) ** 2) if center >= 0 else depth**0

        options = self.options
        return (
            1 - options.eye_peak * (1 - hump(options.eye_depth, EYE_SD)),
            options.attention * hump(options.attention_depth, ATTENTION_SD),
        )
