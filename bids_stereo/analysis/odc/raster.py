"""From a flat patch's points to square pixels, by linear interpolation within its triangles."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_stereo.core.cortex import Patch
from bids_stereo.core.space import Array

_CHUNK_TRIANGLES = 5000


@dataclass(frozen=True, eq=False)
class Raster:
    """Images are indexed (y, x)."""

    shape: tuple[int, int]
    origin_mm: Array  # x and y of the first pixel
    pixel_mm: float
    weights: sparse.csr_array  # (pixels, points); a row is empty outside the patch

    def images(self, values: Array) -> Array:
        """Values (n, points) as (n, y, x); NaN outside, and in triangles with a NaN corner."""
        pixels = (self.weights @ values.T).T.astype(np.float32)
        pixels[:, np.diff(self.weights.indptr) == 0] = np.nan
        return pixels.reshape(-1, *self.shape)


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _doubled_areas(corners: Array) -> Array:
    return _cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def spacing_mm(patch: Patch) -> float:
    """The side of the square that each point has to itself, on average."""
    return float(np.sqrt(np.abs(_doubled_areas(patch.xy_mm[patch.faces])).mean()))


def _covered(corners: Array) -> tuple[Array, Array, Array]:
    """Each pixel in a triangle: the triangle, its x and y, and the corners' shares of it."""
    low = np.ceil(corners.min(axis=1)).astype(int)
    size = np.floor(corners.max(axis=1)).astype(int) - low + 1
    doubled = _doubled_areas(corners)
    counts = size.prod(axis=1) * (np.abs(doubled) > 1e-9)
    face = np.repeat(np.arange(len(corners)), counts)
    rank = np.arange(len(face)) - (np.cumsum(counts) - counts)[face]
    pixel = low[face] + np.column_stack(np.divmod(rank, size[face, 1]))
    arms = corners[face] - pixel[:, None]
    shares = _cross(arms[:, [1, 2, 0]], arms[:, [2, 0, 1]]) / doubled[face, None]
    inside = (shares > -1e-9).all(axis=1)
    return face[inside], pixel[inside], shares[inside]


def make_raster(patch: Patch, pixel_mm: float) -> Raster:
    """The pixels about the patch's triangles. Where triangles overlap, the first counts."""
    corners_mm = patch.xy_mm[patch.faces].astype(float)
    origin_mm = corners_mm.min(axis=(0, 1))
    corners = (corners_mm - origin_mm) / pixel_mm
    width, height = (int(most) + 1 for most in corners.max(axis=(0, 1)))
    found = []
    for start in range(0, len(corners), _CHUNK_TRIANGLES):
        face, pixel, shares = _covered(corners[start : start + _CHUNK_TRIANGLES])
        found.append((face + start, pixel, shares))
    face, pixel, shares = map(np.concatenate, zip(*found, strict=True))
    rows, first = np.unique(pixel @ [1, width], return_index=True)
    face, pixel, shares = face[first], pixel[first], shares[first]
    weights = sparse.csr_array(
        (shares.ravel(), (np.repeat(rows, 3), patch.faces[face].ravel())),
        shape=(height * width, len(patch.xy_mm)),
    )
    return Raster((height, width), origin_mm, pixel_mm, weights)
