"""Whether surfaces that were made elsewhere belong to a T1w."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.mesh import vertex_normals
from bids_stereo.preproc.resample import sample

_PROBES = 3000
_LEAST_PROBES = 100
_REACH_MM = 0.8  # to each side of the white surface: within the thinnest cortex
_DISPLACED_MM = (2.5, 5.0)  # one and two thicknesses of cortex
_LARGEST_OFFSET_MM = 1.5
_THICKNESS_MM = (0.5, 6.0)  # of a hemisphere's median; human cortex is 1 to 4.5 mm thick
_DIRECTIONS = [np.divide(d, np.linalg.norm(d)) for d in product((-1, 0, 1), repeat=3) if any(d)]
_REMAKE = "Give surfaces that were made from this T1w, with their transform if they have one."


@dataclass(frozen=True)
class Fit:
    """How well a white surface follows the border of the white matter."""

    agreement: float  # the share of vertices that are brighter inside, by half the usual contrast
    displaced: float  # the same share when the surface is moved by 2.5 to 5 mm; the median
    offset_mm: float  # the length of the shift that fits best

    def fault(self) -> Unworkable | None:
        # In place, at most half as many vertices may disagree as out of place, or by chance.
        if 1 - self.agreement > min(1 - self.displaced, 0.5) / 2:
            return Unworkable(
                f"The T1w shows a grey-white edge at {self.agreement:.0%} of the white surface, "
                f"against {self.displaced:.0%} when the surface is displaced: it is from another "
                "brain or lies in another place.",
                _REMAKE,
            )
        if self.offset_mm > _LARGEST_OFFSET_MM:
            cause = f"The white surface fits the T1w better {self.offset_mm:.1f} mm away."
            return Unworkable(cause, _REMAKE)
        return None


def matched_cortex(white: tuple[Array, Array], pial: tuple[Array, Array]) -> Cortex:
    """Two meshes (points, faces) as a cortex whose faces look from the white toward the pial."""
    remedy = "Give the white and pial surfaces of one reconstruction."
    (white_mm, faces), (pial_mm, pial_faces) = white, pial
    if len(white_mm) != len(pial_mm):
        cause = f"The white surface has {len(white_mm)} vertices and the pial {len(pial_mm)}."
        raise Unworkable(cause, remedy)
    if not np.array_equal(np.sort(faces, axis=1), np.sort(pial_faces, axis=1)):
        raise Unworkable("The white and pial surfaces have different triangles.", remedy)
    cortex = Cortex(white_mm, pial_mm, faces)
    grey = cortex.has_grey
    median_mm = float(np.median(cortex.thickness_mm[grey])) if grey.any() else 0.0
    if not _THICKNESS_MM[0] <= median_mm <= _THICKNESS_MM[1]:
        cause = f"The white and pial surfaces are a median of {median_mm:.1f} mm apart."
        raise Unworkable(cause, remedy)
    along = np.einsum("ij,ij->i", vertex_normals(white_mm, faces), pial_mm - white_mm)[grey]
    outward = np.mean(along > 0)
    if 0.1 < outward < 0.9:
        cause = f"The pial surface crosses the white at {min(outward, 1 - outward):.0%} of it."
        raise Unworkable(cause, remedy)
    return cortex if outward > 0.5 else Cortex(white_mm, pial_mm, faces[:, ::-1].copy())


def _around(image: Volume, points: Array, margin_mm: float) -> Volume:
    """The part of an image near some points, since each sampling converts all that it is given."""
    voxels, margin = image.grid.to_voxels(points), margin_mm / image.grid.voxel_mm
    last = np.array(image.grid.shape) - 1
    low = np.clip(voxels.min(axis=0) - margin, 0, last).astype(int)
    high = np.clip(voxels.max(axis=0) + margin, 0, last).astype(int) + 1
    shift = np.eye(4)
    shift[:3, 3] = low
    data = image.data[tuple(map(slice, low, high))]
    return Volume(np.asfortranarray(data, np.float32), image.affine @ shift)


def measure_fit(cortex: Cortex, t1w: Volume) -> Fit:
    """Compare the contrast across the white surface with that across displaced copies of it."""
    grey = np.flatnonzero(cortex.has_grey)
    chosen = grey[:: max(len(grey) // _PROBES, 1)]
    step = _REACH_MM * vertex_normals(cortex.white_mm, cortex.faces)[chosen]
    probes = cortex.white_mm[chosen] + np.stack([-step, step])
    image = _around(t1w, cortex.white_mm, 2 * max(_DISPLACED_MM))

    def contrasts(shifts_mm: Array) -> Array:
        """(shifts, vertices); NaN outside the image and where it is blank."""
        inside, outside = sample(image, probes[:, None] + shifts_mm[:, None])
        total = np.abs(inside) + np.abs(outside)
        return (inside - outside) / np.where(total > 0, total, np.nan)

    shifts_mm = np.array([np.zeros(3), *(mm * d for mm in _DISPLACED_MM for d in _DIRECTIONS)])
    found = contrasts(shifts_mm)
    seen = np.isfinite(found[0])
    if seen.sum() < min(_LEAST_PROBES, len(chosen) / 2):
        raise Unworkable("The white surface lies outside the head in the T1w.", _REMAKE)
    probes, found = probes[:, seen], found[:, seen]
    typical = max(float(np.median(np.abs(found[0]))), 1e-6)
    # The sign alone is not enough: from white matter out to CSF, a T1w only ever darkens.
    shares = (found > typical / 2).sum(axis=1) / np.maximum(np.isfinite(found).sum(axis=1), 1)

    def costs(values: Array) -> Array:
        # Bounded, or the stronger edge between grey matter and CSF would draw the surface to it.
        return -np.tanh(np.nan_to_num(values) / typical).mean(axis=1)

    start = shifts_mm[costs(found).argmin()]
    best = minimize(
        lambda shift_mm: costs(contrasts(shift_mm[None]))[0],
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + np.eye(4, 3) / 2, "xatol": 0.05, "maxfev": 60},
    )
    return Fit(float(shares[0]), float(np.median(shares[1:])), float(np.linalg.norm(best.x)))


def on_wrong_side(cortices: Mapping[str, Cortex], t1w: Volume) -> list[str]:
    """The hemispheres that lie on the other side: of each other, or if alone, of the head."""
    middles = {hemi: cortex.white_mm[:, 0].mean() for hemi, cortex in cortices.items()}
    if len(middles) != 1:
        return list(middles) if middles and middles["L"] > middles["R"] else []
    ((hemi, cortex),) = cortices.items()
    data = np.nan_to_num(t1w.data[::2, ::2, ::2])
    head = Volume(data, t1w.affine @ np.diag([2, 2, 2, 1])).grid.points(data > data.mean())
    to_right_mm = middles[hemi] - head[:, 0].mean()
    # The margin allows for an image that holds more of one side than of the other.
    margin_mm = np.ptp(cortex.white_mm[:, 0]) / 4
    return [hemi] if (to_right_mm if hemi == "L" else -to_right_mm) > margin_mm else []
