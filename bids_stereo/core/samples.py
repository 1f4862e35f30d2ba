"""The one type for data: samples by units, where a unit is a voxel or a vertex."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume, apply_affine


@dataclass(frozen=True, eq=False)
class Units:
    """The voxels of ``grid`` that are analysed, in C order, with each one's regions."""

    grid: Grid
    ijk: Array  # (units, 3)
    depth: Array  # (units,) from 0 at white matter to 1 at the pia; NaN elsewhere or if unknown
    hemisphere: Array  # (units,) 1 and 2 in left and right grey matter, else 0
    regions: Mapping[str, Array] = field(default_factory=dict)  # name -> (units,) bool

    @classmethod
    def from_mask(cls, mask: Volume) -> "Units":
        ijk = np.argwhere(mask.data > 0).astype(np.int32)
        return cls(mask.grid, ijk, np.full(len(ijk), np.nan), np.zeros(len(ijk), np.uint8))

    def __len__(self) -> int:
        return len(self.ijk)

    @property
    def xyz_mm(self) -> Array:
        return apply_affine(self.grid.affine, self.ijk)

    def nearest(self, points_mm: Array) -> Array:
        """The unit (points,) whose voxel holds each point, or -1."""
        index = np.full(self.grid.shape, -1)
        index[tuple(self.ijk.T)] = np.arange(len(self))
        ijk = np.floor(self.grid.to_voxels(points_mm) + 0.5).astype(int)
        inside = np.asarray(((ijk >= 0) & (ijk < self.grid.shape)).all(axis=1))
        return np.where(inside, index[tuple((ijk * inside[:, None]).T)], -1)

    def take(self, data: Array) -> Array:
        """An image's values (units,), or a series' (time, units)."""
        return np.ascontiguousarray(data[tuple(self.ijk.T)].T)

    def to_volume(self, values: Array) -> Volume:
        """A map with one value a unit, and NaN elsewhere."""
        data = np.full(self.grid.shape, np.nan, np.float32)
        data[tuple(self.ijk.T)] = values
        return Volume(data, self.grid.affine)
