"""Boundary-based registration (Greve and Fischl 2009) of an EPI, often a thin slab."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import upright
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.boundary_contrast import Boundary, Contrast, Sampler
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix

FIT_VERTICES = 20_000
SEARCH_VERTICES = 2_000
SEARCH_MM = 6.0
SEARCH_DEGREES = 4.0
PATCH_MM = 10.0
LEAST_PATCH_MM2 = 30.0
FEWEST_PATCHES = 12
RIVAL_MM = 4.0
CHANCE = 1 / 7  # a patch's pose against six shifts


@dataclass(frozen=True, eq=False)
class BoundaryFit:
    """A fit and the evidence on it. Trust it only if it is ``distinct``."""

    epi_to_t1w: Array
    rigid: Array  # the same fit before any scales
    covered_mm: Array  # (n, 3) a sample of the covered white surface, in the EPI's world
    contrast_percent: float  # median of grey minus white
    error_mm: float  # RMS over the covered surface, from split halves
    agreement: float  # share of the patches that fit better here than at any nearby shift
    patches: int

    @property
    def distinct(self) -> bool:
        """Whether agreement is beyond chance, which a fit to few patches can exceed by far."""
        return bool(self.agreement > 2 * CHANCE + 1.5 / np.sqrt(self.patches))


def fit_boundaries(
    epi: Volume, cortices: Iterable[Cortex], starts: Sequence[Array], dof: int = 6
) -> BoundaryFit:
    """Refine the first of some rigid guesses of ``epi_to_t1w``, and end no worse than any.

    Nearby poses are searched only if that fit is not distinct. With ``dof`` 9 the EPI's voxels are
    also scaled. Raises Unworkable if the EPI holds too little of the white surface.
    """
    slab = _Slab(Sampler.of(upright(epi)), Boundary.of(cortices))
    usable = [start for start in starts if slab.holds_enough(start)]
    pose = slab.refine((usable or starts)[0], 6)
    for start in usable[1:]:
        if slab.is_better(start, pose):
            pose = slab.refine(start, 6)
    fit = slab.judge(pose, pose, 6)
    for start in usable:
        if not fit.distinct:
            found = slab.refine(slab.search(start), 6)
            rival = slab.judge(found, found, 6)
            fit = rival if rival.distinct else fit
    if dof == 9 and fit.distinct:
        return slab.judge(slab.refine(fit.rigid, 9), fit.rigid, 9)
    return fit


@dataclass(frozen=True, eq=False)
class _Slab:
    sampler: Sampler
    boundary: Boundary

    def covered(self, *poses: Array) -> Boundary:
        """The vertices that are measured at all these poses."""
        part = self.boundary
        for pose in poses:
            part = part.part(self.sampler.covers(part.samples_mm, pose))
        return part.at_most(FIT_VERTICES)

    def holds_enough(self, pose: Array) -> bool:
        return len(_patches(self.covered(pose))) >= FEWEST_PATCHES

    def is_better(self, pose: Array, other: Array) -> bool:
        """Compare two poses on the vertices that both cover."""
        shared = self.covered(pose, other)
        if len(_patches(shared)) < FEWEST_PATCHES:
            return False
        contrast = Contrast(self.sampler, shared, other, 6)
        return abs(contrast.score(pose)) > contrast.score(other)

    def refine(self, start: Array, dof: int) -> Array:
        """Climb, and choose the vertices anew, until the pose no longer depends on the start."""
        pose, covered = start, self.covered(start)
        if len(_patches(covered)) < FEWEST_PATCHES:
            raise Unworkable(
                f"The EPI holds too little of the white surface ({covered.areas_mm2.sum():.0f} "
                "square mm) to be registered on it.",
                "Check that the surfaces are this participant's and reach into the slab.",
            )
        for _ in range(3):
            end = Contrast(self.sampler, covered, pose, dof).climb()
            moved_mm = displacement_mm(np.eye(4), end @ np.linalg.inv(pose), covered.points_mm)
            covered = self.covered(end)
            if len(_patches(covered)) < FEWEST_PATCHES:
                break
            pose = end
            if moved_mm < 0.25 * self.sampler.epi.grid.voxel_mm.min():
                break
        return pose

    def search(self, start: Array) -> Array:
        """The best of a lattice of shifts and turns, after the most promising have climbed."""
        few = self.covered(start).at_most(SEARCH_VERTICES)
        contrast = Contrast(self.sampler, few, start, 6)
        turns = np.radians(SEARCH_DEGREES) * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        poses = [
            rigid_matrix(np.r_[shift, turn], contrast.center_mm) @ start
            for shift in product(np.linspace(-SEARCH_MM, SEARCH_MM, 5), repeat=3)
            for turn in turns
        ]

        def strength(pose: Array) -> float:
            return abs(contrast.score(pose))

        promising = sorted(poses, key=strength)[-5:]
        best = max((Contrast(self.sampler, few, p, 6).climb(12) for p in promising), key=strength)
        return best if self.holds_enough(best) else start

    def judge(self, pose: Array, rigid: Array, dof: int) -> BoundaryFit:
        covered = self.covered(pose)
        contrast = Contrast(self.sampler, covered, pose, dof)
        shifts = RIVAL_MM * np.vstack([np.zeros(6), np.eye(6)[:3], -np.eye(6)[:3]])
        votes = np.array([contrast.votes(contrast.moved(shift)) for shift in shifts])
        scores = np.array([votes[:, patch].sum(axis=1) for patch in _patches(covered)])
        in_epi = apply_affine(np.linalg.inv(pose), covered.points_mm)
        return BoundaryFit(
            pose,
            rigid,
            in_epi,
            float(np.median(self.sampler.percent(covered.samples_mm, pose))),
            self._error_mm(covered, in_epi, pose, dof),
            float(np.mean(scores[:, 0] > scores[:, 1:].max(axis=1))),
            len(scores),
        )

    def _error_mm(self, covered: Boundary, in_epi: Array, pose: Array, dof: int) -> float:
        """Half the RMS disagreement of fits to opposite halves, each judged where it lies.

        Carried over to the far half, a half's error in rotation would count several times.
        """
        offsets = in_epi - in_epi.mean(axis=0)
        gaps = []
        for axis in np.linalg.svd(offsets, full_matrices=False)[2][:2]:
            side = offsets @ axis > np.median(offsets @ axis)
            for half in (side, ~side):
                few = covered.part(half).at_most(FIT_VERTICES // 4)
                own = Contrast(self.sampler, few, pose, dof).climb(12)
                gaps.append(displacement_mm(own, pose, in_epi[half]))
        return float(np.sqrt(np.mean(np.square(gaps))))


def _patches(boundary: Boundary) -> list[Array]:
    """The vertices of each cube of a lattice that holds enough of the surface."""
    cubes = np.floor(boundary.points_mm / PATCH_MM).astype(int) @ [1, 2**10, 2**20]
    order = np.argsort(cubes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(cubes[order])) + 1)
    return [group for group in groups if boundary.areas_mm2[group].sum() >= LEAST_PATCH_MM2]
