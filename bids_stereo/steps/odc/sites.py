"""The points at which eye maps are compared: a region's vertices, or else its voxels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_stereo.core.cortex import HEMISPHERES
from bids_stereo.core.samples import Units
from bids_stereo.core.space import Array, apply_affine
from bids_stereo.steps.odc.sessions import LEAST_VOXELS, EyeSession, flat_regions
from bids_stereo.steps.prf.maps import reliable
from bids_stereo.steps.prf.stored import FittedTask, read_fields
from bids_stereo.steps.surfaces import read_surfaces

_FARTHEST_FIELD_MM = 2.0  # from a voxel to the mid surface, or to another slab's voxel


@dataclass(frozen=True, eq=False)
class Sites:
    """A region's points in one hemisphere; in None if that is unknown."""

    roi: str
    hemi: str | None
    unit: Array  # (depths, points) the measured unit at each; -1 where there is none
    depths: tuple[float | None, ...]  # None for voxels of unknown depth
    xyz_mm: Array  # (points, 3)
    vertices: Array | None  # (points,) ascending; None for voxels

    @property
    def noun(self) -> str:
        return "voxels" if self.vertices is None else "vertices"

    def at(self, depth: float | None) -> Array:
        """The units (depths, points) of one depth, or of all for None."""
        return self.unit[[depth is None or own == depth for own in self.depths]]


def mean_over_depths(values: Array, unit: Array) -> Array:
    """Values (..., units) as (..., points), for ``unit`` (depths, points); NaN without any."""
    total = np.zeros((*values.shape[:-1], unit.shape[1]), np.float32)
    for own in unit:
        total[..., own >= 0] += values[..., own[own >= 0]]
    count = np.count_nonzero(unit >= 0, axis=0)
    return total / np.where(count > 0, count, np.nan).astype(np.float32)


def v1_or_all(regions: Iterable[str]) -> list[str]:
    every = list(dict.fromkeys(regions))
    return [name for name in every if name.lower() == "v1"] or every


def _voxel_sites(
    roi: str, hemi: str | None, chosen: Array, units: Units, depths: Sequence[float]
) -> Sites:
    """Each voxel stands at the nearest of ``depths``."""
    depth = units.depth[chosen]
    nearest = np.abs(np.nan_to_num(depth) - np.array(depths)[:, None]).argmin(axis=0)
    layer = np.where(np.isfinite(depth), nearest, len(depths))
    present = np.unique(layer)
    return Sites(
        roi=roi,
        hemi=hemi,
        unit=np.where(layer == present[:, None], chosen, -1),
        depths=tuple((*depths, None)[own] for own in present),
        xyz_mm=apply_affine(units.grid.affine, units.ijk[chosen]),
        vertices=None,
    )


def find_sites(
    session: EyeSession, units: Units, measured: Array, depths: Sequence[float]
) -> list[Sites]:
    """The regions' sites with a ``measured`` (units,) unit. One with no flat patch gives voxels."""
    cortices, found = read_surfaces(session.surfaces), []
    for flat in flat_regions(session, units, depths):
        vertices, first = np.unique(flat.patch.vertices, return_index=True)
        unit = np.where((flat.unit >= 0) & measured[flat.unit], flat.unit, -1)[:, first]
        if (kept := (unit >= 0).any(axis=0)).sum() >= LEAST_VOXELS:
            xyz_mm = cortices[flat.hemi].mid_mm[vertices[kept]]
            found.append(
                Sites(flat.roi, flat.hemi, unit[:, kept], flat.depths, xyz_mm, vertices[kept])
            )
    on_surface = {own.roi for own in found}
    for roi, members in units.regions.items():
        for code, hemi in enumerate((None, *HEMISPHERES)) if roi not in on_surface else ():
            chosen = np.flatnonzero(members & measured & (units.hemisphere == code))
            if len(chosen) >= LEAST_VOXELS:
                found.append(_voxel_sites(roi, hemi, chosen, units, depths))
    return found


def aligned_fields(session: EyeSession, fields: Sequence[FittedTask]) -> list[FittedTask]:
    """The fits that share the session's world. Without anatomy, other sessions' do not."""
    return [
        own
        for own in fields
        if (own.space and session.slab.space)
        or own.on_surface
        or own.entities.get("ses") == session.entities.get("ses")
    ]


def fields_at(sites: Sites, fields: Sequence[FittedTask]) -> Array:
    """x, y and sigma in degrees (points, 3) of each point's best reliable field, or NaN.

    A centre outside the stimulated field is an extrapolation, and does not count.
    """
    best, found = np.full(len(sites.xyz_mm), -np.inf), np.full((len(sites.xyz_mm), 3), np.nan)
    for task in fields:
        stored = read_fields(task.file)
        fit = stored.fit
        count = len(stored.vertex)  # stands for none
        if task.on_surface and sites.vertices is not None and sites.hemi:
            unit = stored.on_vertices(np.arange(count), sites.hemi, task.vertices[sites.hemi])
            index = np.nan_to_num(unit[sites.vertices], nan=count).astype(int)
        else:
            tree = KDTree(stored.xyz_mm)
            _, index = tree.query(sites.xyz_mm, distance_upper_bound=_FARTHEST_FIELD_MM)
        usable = reliable(fit)[0] & (fit.eccentricity_deg <= task.radius_deg)
        r2 = np.append(np.where(usable, fit.r2, -np.inf), -np.inf)[index]
        better = r2 > best
        best[better] = r2[better]
        found[better] = np.column_stack([fit.x_deg, fit.y_deg, fit.sigma_deg])[index[better]]
    return found
