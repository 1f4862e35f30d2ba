"""One order of voxels for an image, however its file stores it.

Pyramids, tiles and samples all start from the first voxel. On the upright image they fall on the
same tissue for all 48 ways to flip and exchange a file's axes.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume

# The world's axes, slightly askew, so that a slab tilted by exactly 45 degrees is no tie.
_ASKEW = np.array([[1, 0.0031, -0.0017], [-0.0031, 1, 0.0023], [0.0017, -0.0023, 1]])


@dataclass(frozen=True)
class Reordering:
    """New axis ``n`` is old axis ``axes[n]``, reversed if ``signs[n]`` is -1. No tissue moves."""

    axes: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def upright(cls, grid: Grid) -> "Reordering":
        """The order whose axes lie nearest to right, anterior and superior."""
        cosines = _ASKEW @ (grid.affine[:3, :3] / grid.voxel_mm)
        axes = max(permutations(range(3)), key=lambda own: np.abs(cosines[range(3), own]).sum())
        return cls(axes, tuple(1 if cosine > 0 else -1 for cosine in cosines[range(3), axes]))

    @property
    def inverse(self) -> "Reordering":
        axes = tuple(self.axes.index(old) for old in range(3))
        return Reordering(axes, tuple(self.signs[new] for new in axes))

    def array(self, data: Array) -> Array:
        """A view of an array (x, y, z, ...)."""
        turned = data.transpose(*self.axes, *range(3, data.ndim))
        return turned[tuple(slice(None, None, sign) for sign in self.signs)]

    def grid(self, grid: Grid) -> Grid:
        new_to_old = np.diag([0.0, 0, 0, 1])
        for new, (old, sign) in enumerate(zip(self.axes, self.signs, strict=True)):
            new_to_old[old, new] = sign
            new_to_old[old, 3] = grid.shape[old] - 1 if sign < 0 else 0
        x, y, z = (grid.shape[old] for old in self.axes)
        return Grid((x, y, z), grid.affine @ new_to_old)

    def volume(self, image: Volume) -> Volume:
        return Volume(self.array(image.data), self.grid(image.grid).affine)

    def voxels(self, ijk: Array, grid: Grid) -> Array:
        """The new indices (n, 3) of voxels of the old ``grid``."""
        own, last = ijk[:, self.axes], np.take(grid.shape, self.axes) - 1
        return np.where(np.array(self.signs) > 0, own, last - own)

    def encoding(self, encoding: PhaseEncoding) -> PhaseEncoding:
        axis = self.axes.index(encoding.axis)
        backwards = encoding.direction.endswith("-") != (self.signs[axis] < 0)
        return PhaseEncoding("ijk"[axis] + "-" * backwards, encoding.readout_s)


def upright(image: Volume) -> Volume:
    """A view of the same image in the same place, with its axes nearest to RAS."""
    return Reordering.upright(image.grid).volume(image)


def stored_like(image: Volume, grid: Grid) -> Volume:
    """An image on the upright form of ``grid``, put back on ``grid``."""
    return Volume(Reordering.upright(grid).inverse.array(image.data), grid.affine)
