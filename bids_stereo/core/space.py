"""The one convention for space.

Points are world RAS coordinates in mm, in arrays of shape (..., 3). A transform named ``a_to_b``
is a 4 x 4 matrix that takes a point of ``a``'s world to the same piece of tissue in ``b``'s world.
Resampling image ``b`` onto the grid of ``a`` therefore uses ``a_to_b``. Other conventions live only
in readers and writers.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

PHASE_DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")


def apply_affine(a_to_b: Array, points: Array) -> Array:
    """Move points of shape (..., 3) from ``a`` to ``b``."""
    return np.asarray(points) @ a_to_b[:3, :3].T + a_to_b[:3, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """A box of voxels; ``affine`` takes voxel indices to the world."""

    shape: tuple[int, int, int]
    affine: Array

    @property
    def voxel_mm(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def center_mm(self) -> Array:
        return apply_affine(self.affine, (np.array(self.shape) - 1) / 2)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def points(self, mask: Array | None = None) -> Array:
        """World coordinates (n, 3) of all voxels, or of those in ``mask``, in C order."""
        chosen = np.ones(self.shape, bool) if mask is None else mask
        return apply_affine(self.affine, np.argwhere(chosen))

    def to_voxels(self, points: Array) -> Array:
        """Fractional voxel indices of world points."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def moved(self, here_to_there: Array) -> "Grid":
        """The same voxels, placed in another world."""
        return Grid(self.shape, here_to_there @ self.affine)

    def matches(self, other: "Grid") -> bool:
        """Whether two grids have the same voxels in the same places, to header precision."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


@dataclass(frozen=True, eq=False)
class Volume:
    """An image of shape (x, y, z), or a series of shape (x, y, z, time). NaN is unmeasured."""

    data: Array
    affine: Array

    @property
    def grid(self) -> Grid:
        x, y, z = self.data.shape[:3]
        return Grid((x, y, z), self.affine)

    def like(self, data: Array) -> "Volume":
        """Other values on the same grid."""
        return Volume(data, self.affine)

    def moved(self, here_to_there: Array) -> "Volume":
        """The same voxels, placed in another world."""
        return Volume(self.data, here_to_there @ self.affine)


@dataclass(frozen=True)
class PhaseEncoding:
    """How a field distorts an EPI.

    ``direction`` is BIDS's PhaseEncodingDirection and refers to the file's own voxel axes. With
    u = field_hz * voxels_per_hz, Corrected(j) = Acquired(j + u) * (1 + du/dj) along ``axis``.
    """

    direction: str
    readout_s: float

    def __post_init__(self) -> None:
        if self.direction not in PHASE_DIRECTIONS:
            raise ValueError(f"{self.direction!r} is not one of {PHASE_DIRECTIONS}")

    @property
    def axis(self) -> int:
        return "ijk".index(self.direction[0])

    @property
    def voxels_per_hz(self) -> float:
        return -self.readout_s if self.direction.endswith("-") else self.readout_s
