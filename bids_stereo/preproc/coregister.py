"""Placing an EPI in the anatomy: from a start, by intensity, then on the white surface."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.boundary import BoundaryFit, fit_boundaries
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.register import Registration, register
from bids_stereo.preproc.rigid import displacement_mm

LEAST_TOLERANCE_MM = 1.0


@dataclass(frozen=True, eq=False)
class Placement:
    """Where an EPI lies in the T1w's world. Trust it only if ``doubts`` is empty."""

    epi_to_t1w: Array
    error_mm: float  # estimated RMS error over ``points_mm``
    points_mm: Array  # (n, 3) in the EPI's world: the covered white surface, or else the head
    intensity: Registration
    boundary: BoundaryFit | None  # None unless it gave the result
    doubts: tuple[str, ...]  # whole sentences, as are the notes
    notes: tuple[str, ...] = ()

    def distance_mm(self, epi_to_t1w: Array) -> float:
        return displacement_mm(self.epi_to_t1w, epi_to_t1w, self.points_mm)


def coregister(
    epi: Volume,
    t1w: Volume,
    cortices: Collection[Cortex],
    *,
    start: Array | None = None,
    dof: int = 6,
) -> Placement:
    """Register a 3-D EPI, by intensity alone if there are no ``cortices``.

    ``start`` is a guess of ``epi_to_t1w`` that is better founded than the headers, so it is kept
    if the images show no distinct fit. Its scales and shears are dropped.
    """
    first = np.eye(4) if start is None else nearest_rigid(start, epi.grid.center_mm)
    fit = register(epi, t1w, same_contrast=False, start=first)
    head_mm = epi.grid.points(head_mask(epi))
    placed = Placement(fit.fixed_to_moving, fit.error_mm, head_mm, fit, None, fit.doubts)
    if cortices:
        placed = _on_boundaries(placed, epi, t1w, cortices, first, dof)
    if start is not None and placed.boundary is None and not fit.found:
        error_mm = float(np.hypot(placed.error_mm, placed.distance_mm(first)))
        notes = (*placed.notes, "No distinct fit was found, so the start was kept.")
        return replace(placed, epi_to_t1w=first, error_mm=error_mm, notes=notes)
    return placed


def _on_boundaries(
    placed: Placement,
    epi: Volume,
    t1w: Volume,
    cortices: Collection[Cortex],
    start: Array,
    dof: int,
) -> Placement:
    try:
        fit = fit_boundaries(epi, cortices, [placed.epi_to_t1w, start], dof)
    except Unworkable as error:
        return replace(placed, doubts=(*placed.doubts, f"{error} The fit by intensity was kept."))
    if not fit.distinct:
        doubt = (
            "The white surface matches no boundary in the EPI, so it was not used. The surfaces "
            "may be of another brain or in another space, or the EPI may be misplaced, very noisy "
            "or distorted, or without grey-white contrast."
        )
        return replace(placed, doubts=(*placed.doubts, doubt))
    intensity = placed.intensity
    if not intensity.found:
        intensity = register(epi, t1w, same_contrast=False, start=fit.rigid, search=False)
    return _compare(fit, intensity, tolerance_mm(epi))


def _compare(fit: BoundaryFit, intensity: Registration, limit_mm: float) -> Placement:
    """The boundary fit, with the fit by intensity as a second opinion."""
    gap_mm = displacement_mm(fit.rigid, intensity.fixed_to_moving, fit.covered_mm)
    # Two independent fits of equal error lie the root of 2 times that error apart.
    error_mm = max(fit.error_mm, gap_mm / 2**0.5)
    doubts = []
    if not intensity.found:
        doubts += ["The EPI fits the white surface, but the T1w does not confirm that place."]
        doubts += intensity.doubts
    elif gap_mm > limit_mm:
        doubts.append(
            f"The white surface puts the EPI {gap_mm:.1f} mm from where the T1w's intensities do. "
            "Check that the surfaces lie on this T1w."
        )
    if fit.error_mm > limit_mm:
        doubts.append(
            f"Halves of the white surface fit best {fit.error_mm:.1f} mm from the whole. The EPI "
            "is probably distorted."
        )
    notes = (f"The fits by intensity and on the white surface lie {gap_mm:.2f} mm apart.",)
    return Placement(fit.epi_to_t1w, error_mm, fit.covered_mm, intensity, fit, tuple(doubts), notes)


def tolerance_mm(epi: Volume) -> float:
    """The error beyond which a fit is poor: a voxel, but surfaces are not finer than about 1 mm."""
    return max(float(np.median(epi.grid.voxel_mm)), LEAST_TOLERANCE_MM)


def start_from_bridge(epi: Volume, bridge: Volume, t1w: Volume) -> tuple[Array | None, str]:
    """A guess of ``epi_to_t1w`` by way of a whole-brain EPI of the session, and how it was made."""
    outer = register(bridge, t1w, same_contrast=False)
    if not outer.found:
        reasons = " ".join(outer.doubts)
        return None, f"The whole-brain EPI was not used, as its own fit is in doubt. {reasons}"
    # The two protocols can differ in contrast.
    inner = register(epi, bridge, same_contrast=False)
    if not inner.found:
        return outer.fixed_to_moving, (
            "The fit started from the whole-brain EPI. The headers placed the slab within that, "
            "since their images did not match distinctly."
        )
    epi_to_t1w = outer.fixed_to_moving @ inner.fixed_to_moving
    return epi_to_t1w, "The fit started from the slab's place in the whole-brain EPI."


def nearest_rigid(matrix: Array, center_mm: Array) -> Array:
    left, _, right = np.linalg.svd(matrix[:3, :3])
    rigid = np.eye(4)
    rigid[:3, :3] = left @ right
    rigid[:3, 3] = apply_affine(matrix, center_mm) - rigid[:3, :3] @ center_mm
    return rigid
