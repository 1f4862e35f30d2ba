"""What every disparity analysis starts from: each run's response to each level."""

from dataclasses import dataclass, replace

import numpy as np

from bids_stereo.core.orientation import Reordering
from bids_stereo.core.space import Array, Grid, apply_affine


@dataclass(frozen=True, eq=False)
class Responses:
    """One session's voxels in one region. Every run has every level, and all values are finite.

    Runs are independent. Voxels are not, so a null relabels the levels within each run, for all
    voxels alike.
    """

    levels_arcmin: Array  # (levels,) ascending
    by_run: Array  # (runs, levels, voxels) float32, in percent
    ijk: Array  # (voxels, 3) on ``grid``, in C order
    grid: Grid

    @property
    def xyz_mm(self) -> Array:
        return apply_affine(self.grid.affine, self.ijk)

    def of_voxels(self, chosen: Array) -> "Responses":
        return replace(self, by_run=self.by_run[:, :, chosen], ijk=self.ijk[chosen])

    def upright(self) -> "Responses":
        """The same voxels, in an order that does not depend on how the runs were stored."""
        order = Reordering.upright(self.grid)
        ijk = order.voxels(self.ijk, self.grid)
        turned = replace(self, ijk=ijk, grid=order.grid(self.grid))
        return turned.of_voxels(np.lexsort(ijk.T[::-1]))

    def preference_arcmin(self) -> Array:
        """The level (voxels,) with the largest mean response: the winner takes all."""
        return self.levels_arcmin[self.by_run.mean(axis=0).argmax(axis=0)]


def most_responsive(by_run: Array, count: int) -> Array:
    """Indices, in order, of the ``count`` voxels that respond most in (runs, levels, voxels).

    The score is the t over runs of the mean over levels. No relabelling of levels changes it, so
    the choice can make neither a preference nor its null.
    """
    common = by_run.mean(axis=1)
    spread = common.std(axis=0, ddof=1) if len(common) > 1 else np.ones(common.shape[1])
    # With few runs a voxel's own spread is often near 0 by chance; the typical one steadies it.
    score = common.mean(axis=0) / np.maximum(np.hypot(spread, np.median(spread)), 1e-12)
    return np.sort(np.argsort(-score, kind="stable")[:count])


def without_bias(by_run: Array) -> Array:
    """Tuning (runs, levels, voxels) less what the whole region shares, in two or more runs.

    A bias between levels wins more often in strong or quiet voxels, which lie in patches and are
    the same in every session. So each run's levels lose their mean over voxels, and the parts that
    follow a voxel's mean response and its noise, which both show its gain.
    """
    tuning = by_run - by_run.mean(axis=1, keepdims=True, dtype=float)
    noise = np.sqrt(tuning.var(axis=0).mean(axis=0))
    gains = np.column_stack([by_run.mean(axis=(0, 1), dtype=float), noise])
    basis, sizes, _ = np.linalg.svd(gains - gains.mean(axis=0), full_matrices=False)
    tuning -= tuning.mean(axis=2, keepdims=True)
    basis = basis[:, sizes > 1e-5 * tuning.std() * np.sqrt(len(basis))]
    return (tuning - tuning @ basis @ basis.T).astype(np.float32)
