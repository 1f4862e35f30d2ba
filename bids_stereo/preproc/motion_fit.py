"""The rigid fit of one volume to a reference of the same contrast.

The fit is inverse-compositional Gauss-Newton (Baker and Matthews, 2004), from coarse to fine. It
uses the reference's gradient and never the volume's. Interpolation smooths the volume's noise most
between voxels, which would otherwise pull the estimate toward or away from whole-voxel shifts.

Voxels are taken in small patches, each with a gain and an offset of its own. These absorb changes
of global intensity, the coil's bias (which does not move with the head) and much of any activation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.preproc.motion_patches import patch_grams, read_patches
from bids_stereo.preproc.rigid import rigid_matrix
from bids_stereo.preproc.smoothing import smooth_narrow

_SIGMA_VOXELS = 1.0  # Enough to make linear interpolation accurate to about 0.01 voxel.
_MIN_SLICES = 4  # With fewer, motion through the plane cannot be measured.
_PATCH_SIDE = 10
_MAX_STEPS = 20
_FINE_POINTS, _COARSE_POINTS = 150_000, 24_000
_FINE_TOLERANCE_VOXELS, _COARSE_TOLERANCE_VOXELS = 0.005, 0.03


@dataclass(frozen=True, eq=False)
class Level:
    """A smoothed image, with a map from 0 to 1 of where it can be trusted if it has gaps."""

    image: Volume
    support: Volume | None

    def read(self, points: Array, transform: Array, prior: Array) -> tuple[Array, Array]:
        """Values at moved points (patches, 3, n), less each patch's mean, and their weights.

        The weights fall smoothly from ``prior`` to 0 where smoothing reached past a face or into a
        gap.
        """
        world_to_voxels, image, support, margins = self._for_kernel
        return read_patches(image, support, margins, points, world_to_voxels @ transform, prior)

    @cached_property
    def _for_kernel(self) -> tuple[Array, ...]:
        grid = self.image.grid
        margins = np.where(np.array(grid.shape) >= _MIN_SLICES, 1.25 * _sigmas(grid), -0.5001)
        support = np.empty((0, 0, 0)) if self.support is None else self.support.data
        images = (np.ascontiguousarray(data.T, np.float32) for data in (self.image.data, support))
        return np.linalg.inv(grid.affine.astype(float)), *images, margins


def pyramid(image: Volume) -> list[Level]:
    """Up to three levels, the finest first. NaN voxels take no part in the smoothing."""
    finite = np.isfinite(image.data)
    share = None if finite.all() else finite.astype(np.float32)
    total = image if share is None else image.like(np.where(finite, image.data, 0))
    levels = []
    while True:
        sigmas = _sigmas(total.grid)
        total = total.like(smooth_narrow(total.data, sigmas))
        if share is None:
            levels.append(Level(total, None))
        else:
            share = smooth_narrow(share, sigmas)
            support = total.like(np.clip((share - 0.85) / 0.13, 0, 1))
            levels.append(Level(total.like(total.data / np.maximum(share, 1e-3)), support))
        voxel_mm = total.grid.voxel_mm
        long = np.array(total.grid.shape) >= 24
        if len(levels) == 3 or not long.any():
            return levels
        steps = np.where(long & (voxel_mm < 1.9 * voxel_mm[long].min()), 2, 1)
        lattice = tuple(slice(None, None, step) for step in steps)
        total = Volume(total.data[lattice], total.affine @ np.diag([*steps, 1]))
        share = None if share is None else share[lattice]


def _sigmas(grid: Grid) -> Array:
    """Smoothing in voxels. A thin axis gets none, or all its slices would depend on the faces."""
    return np.where(np.array(grid.shape) >= 10, _SIGMA_VOXELS, 0.0)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A volume against the reference, under one transform."""

    transform: Array
    misfit: float  # The share of the patches' variance that the reference leaves unexplained.
    step: Array  # The Gauss-Newton step, as coefficients of `Patches.modes`.


@dataclass(frozen=True, eq=False)
class Patches:
    """What the fit needs of one level of the reference."""

    points: Array  # (patches, 3, n), in mm from the centre, which single precision can hold
    weight: Array  # (patches, n)
    design: Array  # (patches, 2 + modes, n): one, the reference, and its change with each mode
    modes: Array  # (6, modes): rigid parameters that each move the points by 1 voxel RMS
    center_mm: Array
    tolerance_voxels: float

    def compare(self, level: Level, transform: Array) -> Comparison:
        sums, left = patch_grams(self.design, *self._read(level, transform))
        _, reference_energy, energy = sums.sum(axis=0)
        if not (reference_energy > 0 and energy > 0):
            return Comparison(transform, np.inf, np.zeros(self.modes.shape[1]))
        # A patch that fits far worse than the others holds an artefact or an activation.
        count = sums[:, 0]
        variance = np.maximum(left[:, -1, -1], 0) / np.maximum(count, 1e-6)
        limit = 3 * np.median(variance[count > 0]) + 1e-6 * energy / count.sum()
        normal = np.einsum("p,pab->ab", limit / np.maximum(variance, limit), left)
        step = np.linalg.lstsq(normal[:-1, :-1], normal[:-1, -1], rcond=1e-5)[0]
        gain = np.sqrt(energy / reference_energy)
        return Comparison(transform, float(left[:, -1, -1].sum() / energy), step / gain)

    def refine(self, level: Level, start: Comparison) -> Comparison:
        """Iterate from ``start``. The misfit returned is the one before the last small step."""
        now = start
        for _ in range(_MAX_STEPS):
            size_voxels = float(np.linalg.norm(now.step))
            change = rigid_matrix(self.modes @ now.step / max(size_voxels, 1), self.center_mm)
            transform = now.transform @ np.linalg.inv(change)
            if size_voxels < self.tolerance_voxels:
                return replace(now, transform=transform)
            now = self.compare(level, transform)
        return now

    def residual(self, level: Level, transform: Array) -> Array:
        """What gain and offset leave unexplained at each point; NaN where nothing was read."""
        values, weight = self._read(level, transform)
        reference = _centered(self.design[:, 1], weight)
        energy = np.sum(weight * reference**2, axis=1, keepdims=True)
        gain = np.sum(weight * reference * values, axis=1, keepdims=True) / (energy + 1e-12)
        return np.where(weight > 0, values - gain * reference, np.nan)

    def _read(self, level: Level, transform: Array) -> tuple[Array, Array]:
        return level.read(self.points, transform @ _translation(self.center_mm), self.weight)


def _translation(shift_mm: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = shift_mm
    return matrix


def _by_axis(points: Array) -> Array:
    """Points (patches, n, 3) in the form that `Level.read` takes."""
    return np.ascontiguousarray(points.transpose(0, 2, 1), np.float32)


def _centered(values: Array, weight: Array) -> Array:
    total = np.maximum(weight.sum(axis=1, keepdims=True), 1e-6)
    return values - (weight * values).sum(axis=1, keepdims=True) / total


def choose_patches(reference: Volume) -> list[Patches]:
    """The patches of each level of a reference whose bright tissue is near 1, the finest first."""
    fine, *coarse = pyramid(reference)
    return [
        _patches(fine, _FINE_POINTS, _FINE_TOLERANCE_VOXELS),
        *(_patches(level, _COARSE_POINTS, _COARSE_TOLERANCE_VOXELS) for level in coarse),
    ]


def _patches(level: Level, max_points: int, tolerance_voxels: float) -> Patches:
    grid, data = level.image.grid, level.image.data
    voxels, real = _tile(grid, spacing=2 if grid.size > 6 * max_points else 1)
    at = tuple(np.moveaxis(voxels, -1, 0))
    _, weight = level.read(_by_axis(voxels), grid.affine, real.astype(np.float32))
    slopes = [
        np.gradient(data, axis=axis)[at] if count >= _MIN_SLICES else np.zeros(weight.shape)
        for axis, count in enumerate(grid.shape)
    ]
    gradient = np.stack(slopes, axis=-1) @ np.linalg.inv(grid.affine[:3, :3])

    # Leave out air, then thin evenly: the strongest patches alone would all lie next to the coil.
    energy = np.sum(weight * np.sum(gradient**2, axis=-1), axis=1)
    useful = np.flatnonzero(energy >= min(np.median(energy), 0.05 * np.percentile(energy, 90)))
    kept = np.sort(np.random.default_rng(0).permutation(useful)[: max_points // weight.shape[1]])
    points, weight, gradient = apply_affine(grid.affine, voxels[kept]), weight[kept], gradient[kept]

    center_mm = points.mean(axis=(0, 1))
    modes = _modes(grid, points.reshape(-1, 3) - center_mm)
    change = np.concatenate([gradient, np.cross(points - center_mm, gradient)], axis=-1) @ modes
    values = _centered(data[at][kept], weight)
    design = np.dstack([np.ones_like(values), values, change]).transpose(0, 2, 1)
    design = np.ascontiguousarray(design, np.float32)
    return Patches(_by_axis(points - center_mm), weight, design, modes, center_mm, tolerance_voxels)


def _tile(grid: Grid, spacing: int) -> tuple[Array, Array]:
    """Voxel indices (patches, n, 3) that tile the grid, and which of them lie within it."""
    shape = np.array(grid.shape)
    steps = np.where(_sigmas(grid) > 0, spacing, 1)
    sides = np.minimum(_PATCH_SIDE, shape)
    counts = -(-shape // (sides * steps))
    first = -((counts * sides * steps - shape) // 2)
    corners = first + np.argwhere(np.ones(counts)) * sides * steps
    voxels = corners[:, None] + np.argwhere(np.ones(sides)) * steps
    inside = np.clip(voxels, 0, shape - 1)
    return inside, (inside == voxels).all(axis=-1)


def _modes(grid: Grid, offsets_mm: Array) -> Array:
    """A basis of the motions that can be measured, orthonormal in the points' RMS displacement."""
    free = np.eye(6)
    thinnest = int(np.argmin(grid.shape))
    if grid.shape[thinnest] < _MIN_SLICES:
        plane = np.delete(grid.affine[:3, :3], thinnest, axis=1)
        free = np.zeros((6, 3))
        free[:3, :2], free[3:, 2] = plane, np.cross(*plane.T)
    spread = offsets_mm.T @ offsets_mm / len(offsets_mm)
    metric = np.eye(6)
    metric[3:, 3:] = np.trace(spread) * np.eye(3) - spread
    sizes, directions = np.linalg.eigh(free.T @ metric @ free)
    return free @ directions / np.sqrt(sizes) * grid.voxel_mm[np.argsort(grid.shape)[1:]].min()


def fit(patches: list[Patches], levels: list[Level], guess: Array) -> Comparison:
    """Fit a volume's pyramid to the reference's patches.

    Each level starts from the coarser one's result or from ``guess``, whichever fits it better. So
    neither a sudden jump nor a coarse level with too few slices leads the fit astray.
    """
    transform = np.eye(4)
    for part, level in zip(patches[::-1], levels[::-1], strict=True):
        starts = (part.compare(level, start) for start in (transform, guess))
        result = part.refine(level, min(starts, key=lambda start: start.misfit))
        transform = result.transform
    return result
