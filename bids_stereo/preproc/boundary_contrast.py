"""The contrast of an EPI across the white surface, and the move that raises it.

The measure is that of Greve and Fischl (2009): the percent difference between a sample in grey and
one in white matter at each vertex, through a tanh so that no vertex counts for much.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.mesh import vertex_areas, vertex_normals
from bids_stereo.preproc.resample import sample
from bids_stereo.preproc.rigid import rigid_matrix

LONGEST_CLIMB_MM = 3.0
# Of the thickness, either way. Samples farther out see the fluid, and flatten the optimum.
REACH = 0.3


@dataclass(frozen=True, eq=False)
class Boundary:
    """Vertices of the white surface, in the T1w's world and in a fixed random order."""

    points_mm: Array  # (n, 3)
    normals: Array  # (n, 3), toward the pia
    reach_mm: Array  # (n,), from the vertex to each of its two samples
    areas_mm2: Array  # (n,)

    @classmethod
    def of(cls, cortices: Iterable[Cortex]) -> "Boundary":
        """The vertices that have grey matter, and so not the medial wall."""
        parts = []
        for cortex in cortices:
            normals = vertex_normals(cortex.white_mm, cortex.faces)
            areas = vertex_areas(cortex.white_mm, cortex.faces)
            kept = cortex.has_grey & (areas > 0)
            # One hemisphere wound the other way would cancel the other's contrast.
            if np.sum((normals * (cortex.pial_mm - cortex.white_mm))[kept]) < 0:
                normals = -normals
            parts.append([a[kept] for a in (cortex.white_mm, normals, cortex.thickness_mm, areas)])
        points, normals, thickness_mm, areas = map(np.concatenate, zip(*parts, strict=True))
        whole = cls(points.astype(float), normals, REACH * thickness_mm, areas)
        return whole.part(np.random.default_rng(0).permutation(len(points)))

    def part(self, chosen: Array) -> "Boundary":
        return Boundary(*(values[chosen] for values in vars(self).values()))

    def at_most(self, count: int) -> "Boundary":
        """An even sample that stands for the same area."""
        few = self.part(np.arange(min(count, len(self.points_mm))))
        return replace(few, areas_mm2=few.areas_mm2 * max(len(self.points_mm) / count, 1))

    @property
    def samples_mm(self) -> Array:
        """(2, n, 3): in white matter, then in grey."""
        step = self.reach_mm[:, None] * self.normals
        return np.stack([self.points_mm - step, self.points_mm + step])


@dataclass(frozen=True, eq=False)
class Sampler:
    """An EPI that has a value everywhere, so that a contrast never jumps at the slab's edge."""

    epi: Volume
    filled: Volume  # in voxel coordinates

    @classmethod
    def of(cls, epi: Volume) -> "Sampler":
        data = np.asfortranarray(np.where(epi.data > 0, epi.data, np.nan), np.float32)
        filled, gaps = data, np.isnan(data)
        if gaps.any():
            nearest = ndimage.distance_transform_edt(
                gaps, return_distances=False, return_indices=True
            )
            filled = np.asfortranarray(data[tuple(nearest)])
        return cls(epi.like(data), Volume(filled, np.eye(4)))

    def covers(self, samples_mm: Array, epi_to_t1w: Array) -> Array:
        """Which vertices (n,) have both samples between measured voxel centres."""
        placed = self.epi.moved(epi_to_t1w)
        voxels = placed.grid.to_voxels(samples_mm)
        inside = ((voxels >= 0) & (voxels <= np.array(placed.grid.shape) - 1)).all(axis=(0, 2))
        inside[inside] = np.isfinite(sample(placed, samples_mm[:, inside])).all(axis=0)
        return inside

    def percent(self, samples_mm: Array, epi_to_t1w: Array) -> Array:
        """Grey minus white (n,), in percent of their mean."""
        to_voxels = np.linalg.inv(epi_to_t1w @ self.epi.affine)
        # Coordinates first: arithmetic along an axis of length 3 is several times slower.
        voxels = to_voxels[:3, :3] @ samples_mm.reshape(-1, 3).T + to_voxels[:3, 3:]
        np.clip(voxels, 0, np.array(self.epi.grid.shape)[:, None] - 1, out=voxels)
        white, grey = sample(self.filled, voxels.T).reshape(2, -1)
        return 200 * (grey - white) / (grey + white)


class Contrast:
    """The contrast over a fixed set of vertices, near one pose. Losing vertices cannot raise it."""

    def __init__(self, sampler: Sampler, boundary: Boundary, pose: Array, dof: int) -> None:
        self.sampler, self.pose, self.dof = sampler, pose, dof
        self.samples_mm = boundary.samples_mm
        self.center_mm = boundary.points_mm.mean(axis=0)
        offsets = boundary.points_mm - self.center_mm
        self.radius_mm = np.sqrt(np.mean(np.sum(offsets**2, axis=1)))
        placed = sampler.epi.grid.moved(pose)
        axes = placed.affine[:3, :3] / placed.voxel_mm
        normals = boundary.normals
        outward = np.hstack(
            [normals, np.cross(offsets, normals), offsets @ axes * (normals @ axes)]
        )
        outward[:, 3:] /= self.radius_mm
        self.weights = _balanced(boundary.areas_mm2, outward[:, :dof])
        percent = sampler.percent(self.samples_mm, pose)
        # The paper's fixed slope of 0.5 saturates on a strong contrast, which flattens the optimum.
        self.slope = 1 / max(float(np.median(np.abs(percent))), 1e-3)
        if self.weights @ np.tanh(self.slope * percent) < 0:
            self.slope = -self.slope

    def votes(self, pose: Array) -> Array:
        """Each vertex's agreement (n,) with the prevailing sign of contrast, from -1 to 1."""
        return np.tanh(self.slope * self.sampler.percent(self.samples_mm, pose))

    def score(self, pose: Array) -> float:
        return float(self.weights @ self.votes(pose))

    def moved(self, amounts_mm: Array) -> Array:
        """The pose after shifts, turns and perhaps scales, each in mm at the vertices' radius."""
        turns, scales = amounts_mm[3:6] / self.radius_mm, amounts_mm[6:] / self.radius_mm
        pose = rigid_matrix(np.r_[amounts_mm[:3], turns], self.center_mm) @ self.pose
        if not scales.size:
            return pose
        # Scaling the voxels themselves, before all else, keeps their axes at right angles.
        affine = self.sampler.epi.affine
        center = apply_affine(np.linalg.inv(self.pose @ affine), self.center_mm)
        stretch = np.diag([*(1 + scales), 1])
        stretch[:3, 3] = -scales * center
        return pose @ affine @ stretch @ np.linalg.inv(affine)

    def climb(self, steps: int = 25) -> Array:
        """The pose at the nearest optimum."""
        # Differences over a tenth of a voxel step over the kinks of linear interpolation.
        step_mm = 0.1 * self.sampler.epi.grid.voxel_mm.min()

        def cost(amounts_mm: Array) -> float:
            return -self.score(self.moved(amounts_mm))

        def slopes(at: Array) -> Array:
            rises = [cost(at + step) - cost(at - step) for step in step_mm * np.eye(self.dof)]
            return np.array(rises) / (2 * step_mm)

        found = optimize.minimize(
            cost,
            np.zeros(self.dof),
            jac=slopes,
            method="L-BFGS-B",
            bounds=[(-LONGEST_CLIMB_MM, LONGEST_CLIMB_MM)] * self.dof,
            options={"maxiter": steps, "maxls": 4, "ftol": 1e-6, "gtol": 1e-4},
        )
        return self.moved(found.x)


def _balanced(areas: Array, outward: Array) -> Array:
    """Weights (n,) near ``areas`` that sum to 1, under which no move is outward on average.

    ``outward`` (n, k) is each vertex's travel along its normal with each move. Fluid beyond the
    grey matter draws every vertex's best contrast outward. That cancels over a whole brain, but a
    slab sees more of one side, and would follow it.
    """
    ridge = 0.03  # where nearly all normals point one way, a full balance would cost too much
    tilt, weights = np.zeros(outward.shape[1]), areas / areas.sum()
    for _ in range(6):
        curvature = (weights * outward.T) @ outward + ridge * np.eye(len(tilt))
        tilt -= np.linalg.solve(curvature, weights @ outward + ridge * tilt)
        weights = areas * np.exp(outward @ tilt)
        weights /= weights.sum()
    return weights
