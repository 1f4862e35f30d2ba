"""Squared local correlation of two images at one scale, and the rigid move that raises it.

The fixed image's tissue is cut into small blocks. In each, a constant and a linear trend are
removed from both images, which takes out coil bias, and the rest is correlated. Squaring lets each
block have its own sign of contrast.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.resample import sample
from bids_stereo.preproc.rigid import rigid_matrix

BLOCK_SAMPLES = 216
FEWEST_BLOCK_SAMPLES = 24
# Columns of `Blocks.terms`: 1, x, y, z, the fixed image, then its change with each free movement.
TRENDS = 4


class Scale(NamedTuple):
    """The distance between samples, and the other two arguments of `shrink`."""

    spacing_mm: float
    blur_mm: float
    support: float


def shrink(image: Volume, blur_mm: float, step_mm: float, support: float) -> Volume:
    """Blur by a Gaussian of SD ``blur_mm`` and keep a sample about every ``step_mm``.

    A sample is NaN unless the share ``support`` of its kernel fell on measured voxels. A thin axis
    is blurred and thinned less, so that a slab keeps its depth.
    """
    measured = np.isfinite(image.data)
    total = np.where(measured, image.data, 0).astype(np.float32, copy=False)
    weight = np.ones((1, 1, 1), np.float32) if measured.all() else measured.astype(np.float32)
    new_to_old = np.eye(4)
    for axis, (size, voxel_mm) in enumerate(zip(total.shape, image.grid.voxel_mm, strict=True)):
        step = max(1, min(round(step_mm / voxel_mm), size // 5))
        sigma = min(blur_mm / voxel_mm, size / 10)
        first = (size - 1) % step // 2
        margin = int(4 * sigma) + 1
        distance = np.arange(first, size, step)[:, None] - np.arange(-margin, size + margin)
        kernel = np.exp(-0.5 * (distance / sigma) ** 2) * (np.abs(distance) <= margin)
        kernel = (kernel / kernel.sum(1, keepdims=True))[:, margin:-margin].astype(np.float32)
        total = _along(kernel, total, axis)
        flat = weight.shape[axis] == 1
        weight = _along(kernel.sum(1, keepdims=True) if flat else kernel, weight, axis)
        new_to_old[axis, axis], new_to_old[axis, 3] = step, first
    data = np.where(weight >= support, total / np.maximum(weight, support), np.nan)
    return Volume(np.ascontiguousarray(data, np.float32), image.affine @ new_to_old)


def _along(kernel: Array, data: Array, axis: int) -> Array:
    if axis == 0:
        return (kernel @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
    return kernel @ data if axis == 1 else data @ kernel.T


@dataclass(frozen=True)
class Blocks:
    """The fixed tissue in b blocks of n samples, and the moving image at the same blur."""

    moving: Volume
    points: Array  # (b, n, 3), world mm
    used: Array  # (b, n), False outside the tissue
    terms: Array  # (b, n, 5 + k), zero where not used
    freedom: Array  # (6, k), the k free movements as shifts (mm) and turns (radians)
    center_mm: Array
    spacing_mm: float
    same_contrast: bool

    @property
    def centers_mm(self) -> Array:
        return self.points.mean(axis=1)

    @property
    def shifts(self) -> Array:
        """The amounts (3, 6), or (2, 3) for one slice, of a 1 mm shift in each free direction."""
        return np.eye(self.freedom.shape[1])[self.freedom[:3].any(axis=0)]

    def part(self, chosen: Array) -> "Blocks":
        return replace(
            self, points=self.points[chosen], used=self.used[chosen], terms=self.terms[chosen]
        )

    def at_most(self, samples: int) -> "Blocks":
        """An evenly spread choice of blocks that holds no more than ``samples``."""
        count, size = self.used.shape
        if count * size <= samples:
            return self
        return self.part(np.linspace(0, count - 1, samples // size).round().astype(int))

    def move(self, amounts: Array) -> Array:
        """The 4 x 4 matrix, within the fixed world, of these amounts of the free movements."""
        shift_mm, turn = np.split(self.freedom @ amounts, 2)
        # A turn about an oblique slice's normal is a rotation vector, not three Euler angles.
        angles = Rotation.from_rotvec(turn).as_euler("xyz")
        return rigid_matrix(np.r_[shift_mm, angles], self.center_mm)

    def values(self, fixed_to_moving: Array) -> Array:
        """The moving image (b, n) at the samples; NaN where it, or the tissue, is missing."""
        values = np.full(self.used.shape, np.nan, np.float32)
        placed = self.moving.moved(np.linalg.inv(fixed_to_moving))
        values[self.used] = sample(placed, self.points[self.used], "linear")
        return values

    def squared_correlations(self, values: Array) -> Array:
        """Each block's r squared (b,), less what chance gives; 0 for a block that is outside."""
        products, count = _detrended_products(self.terms[..., : TRENDS + 1], values)
        r = self._correlations(products, count)
        chance = 1 / np.maximum(count - TRENDS, 2)
        return np.where(r != 0, (r**2 - chance) / (1 - chance), 0)

    def similarity(self, values: Array) -> float:
        """Mean r squared over all the tissue. Tissue outside counts 0, so leaving never pays."""
        count = np.isfinite(values).sum(axis=1)
        return float(self.squared_correlations(values) @ count / self.used.sum())

    def _correlations(self, products: Array, count: Array) -> Array:
        fixed, moving = products[:, 0, 0], products[:, -1, -1]
        usable = (count >= FEWEST_BLOCK_SAMPLES) & (fixed > 1e-4 * count) & (moving > 1e-4 * count)
        r = np.where(usable, products[:, 0, -1] / np.sqrt(np.where(usable, fixed * moving, 1)), 0)
        return np.clip(r, 0 if self.same_contrast else -1, 1)

    def ascent(self, fixed_to_moving: Array) -> Array:
        """One inverse-compositional Gauss-Newton step (k,) (Baker and Matthews 2004).

        The slopes are the fixed image's, so the step neither seeks nor avoids overlap, and it is
        not drawn to places where interpolation happens to smooth the moving image's noise.
        """
        products, count = _detrended_products(self.terms, self.values(fixed_to_moving))
        r = self._correlations(products, count)
        products, count, r = products[r != 0], count[r != 0], r[r != 0]
        fixed, moving = products[:, 0, 0], products[:, -1, -1]
        with_fixed = products[:, 1:-1, 0] / fixed[:, None]
        with_moving = products[:, 1:-1, -1] / np.sqrt(fixed * moving)[:, None]
        # In one contrast the residual is noise, so blocks near the coil deserve more weight.
        weight = count / (1.02 - r**2) if self.same_contrast else count
        slope = (weight * r) @ (with_moving - r[:, None] * with_fixed)
        own = products[:, 1:-1, 1:-1] / fixed[:, None, None]
        own -= with_fixed[:, :, None] * with_fixed[:, None, :]
        curvature = np.einsum("b,bij->ij", weight * r**2, own)
        return -np.linalg.lstsq(curvature, slope, rcond=1e-9)[0]

    def climb(self, fixed_to_moving: Array, steps: int = 30) -> Array:
        """Follow the similarity uphill to the nearest optimum."""
        reach_mm = np.sqrt(np.mean(np.sum((self.centers_mm - self.center_mm) ** 2, axis=1)))
        to_mm = np.repeat([1, max(reach_mm, self.spacing_mm)], 3)[:, None] * self.freedom
        last, gain = np.zeros(6), 1.0
        for _ in range(steps):
            step = self.ascent(fixed_to_moving)
            step_mm = to_mm @ step
            length_mm = np.linalg.norm(step_mm)
            if length_mm < 0.002 * self.spacing_mm:
                break
            # Noise in the slopes makes the steps too short; lengthen them while they agree.
            gain = min(1.5 * gain, 6) if step_mm @ last > 0 else max(gain / 2, 1)
            gain = min(gain, float(self.spacing_mm / length_mm))
            fixed_to_moving = fixed_to_moving @ self.move(gain * step)
            last = step_mm
        return fixed_to_moving


def _detrended_products(terms: Array, values: Array) -> tuple[Array, Array]:
    """Cross products (b, c, c) of the terms after the trends and of ``values``, and counts (b,)."""
    inside = np.isfinite(values)
    columns = np.empty((*values.shape, terms.shape[-1] + 1), np.float32)
    columns[..., :-1] = terms
    columns[..., -1] = _standardized(values, inside)[0]
    columns[~inside] = 0
    products = (columns.transpose(0, 2, 1) @ columns).astype(float)
    trends, mixed = products[:, :TRENDS, :TRENDS], products[:, :TRENDS, TRENDS:]
    # The ridge only keeps flat and empty blocks solvable.
    fitted = mixed.transpose(0, 2, 1) @ np.linalg.solve(trends + 1e-3 * np.eye(TRENDS), mixed)
    return products[:, TRENDS:, TRENDS:] - fitted, inside.sum(axis=1)


def _standardized(values: Array, used: Array) -> tuple[Array, Array]:
    """Each block with mean 0 and SD 1, and the factor (b, 1); a flat block becomes 0."""
    count = np.maximum(used.sum(axis=1, keepdims=True), 1).astype(np.float32)
    mean = np.where(used, values, 0).sum(axis=1, keepdims=True) / count
    centered = np.where(used, values - mean, 0)
    sd = np.sqrt((centered**2).sum(axis=1, keepdims=True) / count)
    factor = 1 / np.where(sd > 1e-5 * np.abs(mean), sd, np.inf)
    return centered * factor, factor


def _freedom(fixed: Volume) -> Array:
    """All six movements, or for a single slice the three within its plane."""
    if min(fixed.grid.shape) > 1:
        return np.eye(6)
    first, second = np.delete(fixed.affine[:3, :3].T, np.argmin(fixed.grid.shape), axis=0)
    normal = np.cross(first, second)
    along, normal = first / np.linalg.norm(first), normal / np.linalg.norm(normal)
    zero = np.zeros(3)
    return np.array([[*along, *zero], [*np.cross(normal, along), *zero], [*zero, *normal]]).T


def _block_indices(image: Volume, spacing_mm: float) -> tuple[Array, Array]:
    """Voxel indices of the blocks' corners (b, 1, 3) and of the samples within one (n, 3)."""
    shape, voxel_mm = np.array(image.grid.shape), image.grid.voxel_mm
    side_mm, side = spacing_mm, np.ones(3, int)
    while side.prod() < min(0.8 * BLOCK_SAMPLES, shape.prod()):
        side_mm *= 1.05
        side = np.clip(np.round(side_mm / voxel_mm), 1, shape).astype(int)
    counts = -(-shape // side)
    side = -(-shape // counts)
    return np.argwhere(np.ones(counts))[:, None] * side, np.argwhere(np.ones(side))


def cut_blocks(
    fixed: Volume, tissue: Array, moving: Volume, scale: Scale, same_contrast: bool
) -> Blocks:
    """Prepare one scale; ``tissue`` is a mask on the grid of ``fixed``."""
    spacing_mm, blur_mm, support = scale
    small = shrink(fixed, blur_mm, spacing_mm, support)
    lopsided = np.isnan(small.data)
    filled = shrink(fixed, blur_mm, spacing_mm, 0.05).data if lopsided.any() else small.data
    slopes = [
        np.gradient(filled, axis=axis) if size > 1 else np.zeros_like(filled)
        for axis, size in enumerate(filled.shape)
    ]
    to_tissue = np.linalg.inv(fixed.affine) @ small.affine
    good = ndimage.affine_transform(
        tissue, to_tissue, output_shape=filled.shape, order=0, mode="nearest"
    )
    good &= ~lopsided & np.isfinite(sum(slopes))
    corners, within = _block_indices(small, spacing_mm)
    good = np.pad(
        good, [(0, extra) for extra in corners.max(axis=(0, 1)) + within.max(0) + 1 - good.shape]
    )
    voxels = corners + within
    used = good[tuple(np.moveaxis(voxels, -1, 0))]
    kept = used.sum(axis=1) >= max(FEWEST_BLOCK_SAMPLES, len(within) // 4)
    voxels, used = voxels[kept], used[kept]
    points = apply_affine(small.affine, voxels)
    at = tuple(np.moveaxis(np.minimum(voxels, np.array(filled.shape) - 1), -1, 0))
    values, factor = _standardized(filled[at], used)
    slope = np.stack([s[at] * factor for s in slopes], -1) @ np.linalg.inv(small.affine[:3, :3])
    center_mm = points[used].mean(axis=0) if used.any() else fixed.grid.center_mm
    freedom = _freedom(fixed)
    changes = np.concatenate([slope, np.cross(points - center_mm, slope)], axis=-1) @ freedom
    trends = np.column_stack([np.ones(len(within)), within - within.mean(axis=0)])
    trends = np.broadcast_to(trends, (*used.shape, TRENDS))
    terms = np.concatenate([trends, values[..., None], changes], axis=-1, dtype=np.float32)
    terms[~used] = 0
    blurred = shrink(moving, blur_mm, spacing_mm / 2, support)
    return Blocks(blurred, points, used, terms, freedom, center_mm, spacing_mm, same_contrast)
