"""Matching two sessions' voxels, and the small affine that brings their maps together."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, optimize
from scipy.spatial import KDTree

from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.space import Array, apply_affine

SEARCH_MM = 3.0
LEAST_Z = 4.0  # two unrelated maps seldom reach this at any of the shifts that are tried
# The priors. Stretch is held hardest: it moves curved cortex along its columns, almost unseen.
_SHIFT_SD_MM, _TURN_SD_RADIANS, _STRETCH_SD = 3.0, 0.03, 0.005
_LONGEST_LAG_MM = 6.0
_MOST_POINTS = 4000
_TAPS = np.array(list(product((-1, 0, 1), repeat=3)))
_PAPER_LAMBDA, _PAPER_ITERATIONS = 0.1, 200


@dataclass(frozen=True, eq=False)
class Alignment:
    first_to_second: Array  # the identity unless ``found``
    center_mm: Array  # of the first session's voxels
    found: bool  # whether the maps share enough to be aligned

    @property
    def shift_mm(self) -> Array:
        """(3,) RAS: what lies at the centre in the first session lies so far off in the second."""
        return apply_affine(self.first_to_second, self.center_mm) - self.center_mm


class _Lookup:
    """Finds a session's voxels by their indices, or gives -1."""

    def __init__(self, session: Responses, margin: int) -> None:
        self.low = session.ijk.min(axis=0).astype(int) - 2 * margin - 1
        self.margin, shape = margin, session.ijk.max(axis=0) - self.low + 2 * margin + 2
        self.table = np.full(shape, -1, np.int32)
        self.table[tuple((session.ijk - self.low).T)] = np.arange(len(session.ijk))
        self.strides = np.array(self.table.strides) // self.table.itemsize

    def around(self, ijk: Array, offsets: Array) -> Array:
        """(points, offsets), for whole offsets up to the margin from the nearest voxel."""
        last = np.array(self.table.shape) - 1 - self.margin
        inside = np.clip(np.rint(ijk).astype(int) - self.low, self.margin, last)
        return self.table.ravel()[(inside @ self.strides)[:, None] + offsets @ self.strides]


def pair_voxels(
    first: Responses, second: Responses, first_to_second: Array | None = None
) -> tuple[Array, Array]:
    """Indices of the first's voxels whose centres lie in a voxel of the second, and of those."""
    points = first.xyz_mm
    if first_to_second is not None:
        points = apply_affine(first_to_second, points)
    partner = _Lookup(second, 0).around(second.grid.to_voxels(points), np.zeros((1, 3), int))[:, 0]
    return np.flatnonzero(partner >= 0), partner[partner >= 0]


def chance_variance(ijk: Array, voxel_mm: Array, first: Array, second: Array) -> float:
    """The variance of the correlation of two unrelated maps that are as smooth as these.

    It is the sum over lags of their autocorrelations' product (Clifford, Richardson and Hémon
    1989). The maps are (channels, voxels), centred, at ``ijk``; each one's channels are pooled.
    """
    ijk = ijk - ijk.min(axis=0)
    reach = np.minimum(np.ceil(_LONGEST_LAG_MM / voxel_mm).astype(int), ijk.max(axis=0))
    shape = [fft.next_fast_len(int(length), True) for length in ijk.max(axis=0) + 1 + reach]
    lags = np.ix_(*(np.arange(-most, most + 1) for most in reach))

    def products(channels: Array) -> Array:
        image, power = np.zeros(shape, np.float32), np.float32(0)
        for channel in channels:
            image[tuple(ijk.T)] = channel
            power = power + np.abs(fft.rfftn(image)) ** 2
        return fft.irfftn(power, shape)[lags].astype(float) / max(np.sum(channels**2), 1e-30)

    count = len(ijk)
    pairs = np.maximum(count * products(np.ones((1, count))), 1)
    return float(max(np.sum(products(first) * products(second) / pairs), 1 / count))


def _profiles(first: Responses, second: Responses) -> tuple[Array, Array, Array]:
    """Mean tuning curves (voxels, levels) on shared levels: the first's, the second's, and the
    second's with near and far exchanged."""
    own, other = first.levels_arcmin, second.levels_arcmin
    shared = np.union1d(own, other)
    shared = shared[(shared >= max(own[0], other[0])) & (shared <= min(own[-1], other[-1]))]

    def curves(session: Responses, mirrored: bool = False) -> Array:
        levels = session.levels_arcmin
        # Ranges that do not meet still share a direction, from their nearest to their farthest.
        at = shared if len(shared) > 1 else levels[[0, -1]]
        at = levels[0] + levels[-1] - at if mirrored else at
        weights = np.array([np.interp(at, levels, unit) for unit in np.eye(len(levels))])
        values = session.by_run.mean(axis=0).T @ (weights - weights.mean(axis=1, keepdims=True))
        # A few veins would otherwise decide the fit.
        size = np.linalg.norm(values, axis=1, keepdims=True)
        values /= np.maximum(size, max(np.percentile(size, 90), 1e-12))
        return (values - values.mean(axis=0)).astype(np.float32)

    return curves(first), curves(second), curves(second, mirrored=True)


def _with_sums(curves: Array) -> Array:
    """Each voxel's curve, its squared length and 1; then a row of zeros, which -1 picks."""
    table = np.column_stack([curves, np.sum(curves**2, axis=1), np.ones(len(curves))])
    return np.vstack([table, 0 * table[0]]).astype(np.float32)


def _search(points_mm: Array, own: Array, second: Responses, other: Array) -> tuple[Array, Array]:
    """Shifts (shifts, 3) in mm by whole voxels, and at each the correlation of the curves times
    the root of the share of points that have a partner."""
    stride = np.maximum(np.floor(1.05 / second.grid.voxel_mm), 1).astype(int)
    reach = np.ceil(SEARCH_MM / second.grid.voxel_mm / stride).astype(int)
    offsets = stride * np.array(list(product(*(range(-most, most + 1) for most in reach))))
    shifts_mm = offsets @ second.grid.affine[:3, :3].T
    near = np.linalg.norm(shifts_mm, axis=1) <= SEARCH_MM + 1e-3
    lookup = _Lookup(second, int(offsets.max()))
    partners = lookup.around(second.grid.to_voxels(points_mm), offsets[near]).T
    sums = _with_sums(own)[:-1].T @ np.take(_with_sums(other), partners, axis=0)
    cross = np.trace(sums[:, :-2, :-2], axis1=1, axis2=2)
    energy = np.maximum(sums[:, -2, -1] * sums[:, -1, -2], 1e-20)
    return shifts_mm[near], cross * np.sqrt(sums[:, -1, -1] / len(own) / energy)


def _spline_weights(fraction: Array) -> Array:
    """A quadratic B-spline's weights on the 27 taps, and their three slopes: (points, 4, 27)."""
    t = fraction.T.astype(np.float32)
    value = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=1)
    slope = np.stack([t - 0.5, -2 * t, t + 0.5], axis=1)
    i, j, k = (np.where(np.eye(4)[axis + 1, :, None, None] > 0, slope[axis], value[axis])
               for axis in range(3))  # fmt: skip
    weights = (i[:, :, None] * j[:, None])[:, :, :, None] * k[:, None, None]
    return np.ascontiguousarray(weights.reshape(4, 27, -1).transpose(2, 0, 1))


def _refine(
    points_mm: Array, own: Array, second: Responses, other: Array, start_mm: Array, count: float
) -> Array:
    """The most probable ``first_to_second``, given ``count`` independent samples.

    The correlation runs over pairs of measured voxels, weighted by their nearness. So neither a
    mask's edge, which lies in the same place in both sessions, nor the smoothing of noise by
    interpolation pulls on the fit.
    """
    center_mm = points_mm.mean(axis=0)
    radius_mm = np.sqrt(np.mean((points_mm - center_mm) ** 2))
    basis = np.column_stack([(points_mm - center_mm) / radius_mm, np.ones(len(points_mm))])
    # The 12 parameters are all in mm of displacement, which suits the optimiser.
    stretch_mm, turn_mm = _STRETCH_SD * radius_mm, _TURN_SD_RADIANS * radius_mm
    lookup, table, own_energy = _Lookup(second, 1), _with_sums(other), np.sum(own**2, axis=1)
    mm_to_voxels = np.linalg.inv(second.grid.affine[:3, :3])

    def cost(flat: Array) -> tuple[float, Array]:
        move = flat.reshape(3, 4)
        ijk = second.grid.to_voxels(points_mm + basis @ move.T)
        taps = np.take(table, lookup.around(ijk, _TAPS), axis=0)
        at = (_spline_weights(ijk - np.rint(ijk)) @ taps).astype(float)
        cross = np.einsum("pdc,pc->pd", at[:, :, :-2], own)
        terms = np.stack([cross, at[:, :, -2], at[:, :, -1] * own_energy[:, None]])
        sums = np.maximum(terms[:, :, 0].sum(axis=1), 1e-9)
        squared = min(sums[0] ** 2 / (sums[1] * sums[2]), 1 - 1e-6)
        slopes = np.tensordot(np.array([2, -1, -1]) / sums, terms[:, :, 1:], 1) @ mm_to_voxels
        linear = move[:, :3]
        pull = (linear + linear.T) / 2 / stretch_mm**2 + (linear - linear.T) / 2 / turn_mm**2
        pull = np.column_stack([pull, move[:, 3] / _SHIFT_SD_MM**2]) / count
        gradient = 2 * pull - squared / (1 - squared) * slopes.T @ basis
        return np.log1p(-squared) + np.sum(pull * move), gradient.ravel()

    start = np.column_stack([np.zeros((3, 3)), start_mm]).ravel()
    bounds = optimize.Bounds(start - SEARCH_MM / 2, start + SEARCH_MM / 2)
    options = {"maxiter": 40, "ftol": 1e-6}
    fit = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    move = fit.x.reshape(3, 4)
    return _about(center_mm, move[:, :3] / radius_mm, move[:, 3])


def _about(center_mm: Array, stretch: Array, shift_mm: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3] += np.column_stack([stretch, shift_mm - stretch @ center_mm])
    return matrix


def align(first: Responses, second: Responses) -> Alignment:
    """The regularised affine under which two overlapping sessions' tuning curves agree best.

    The second map may be inverted, in disparity or in sign. Maps that agree no better than
    unrelated ones would, at any shift up to ``SEARCH_MM``, are left where they are.
    """
    own, direct, mirrored = _profiles(first, second)
    chosen = np.linspace(0, len(own) - 1, min(len(own), _MOST_POINTS)).astype(int)
    points_mm, center_mm = first.xyz_mm[chosen], first.xyz_mm.mean(axis=0)
    (shifts_mm, same), (_, opposite) = (
        _search(points_mm, own[chosen], second, other) for other in (direct, mirrored)
    )
    scores = np.array([same, opposite, -same])
    kind, place = np.unravel_index(scores.argmax(), scores.shape)
    other = (direct, mirrored, -direct)[kind]
    here, there = pair_voxels(first, second)
    spatial = chance_variance(first.ijk[here], first.grid.voxel_mm, own[here].T, other[there].T)
    spatial = max(spatial * len(here) / len(own), 1 / len(chosen))
    # Curves that vary in several ways give that many samples a voxel.
    a, b = own.T @ own, other.T @ other
    variance = spatial * np.sum(a * b) / max(np.trace(a) * np.trace(b), 1e-30)
    if not variance > 0 or scores[kind, place] <= LEAST_Z * np.sqrt(variance):
        return Alignment(np.eye(4), center_mm, False)
    matrix = _refine(points_mm, own[chosen], second, other, shifts_mm[place], 1 / variance)
    return Alignment(matrix, center_mm, True)


def align_as_paper(first: Responses, second: Responses) -> tuple[Alignment, Array]:
    """Iterated closest points in position and preference (Goncalves et al. 2015), by ridge
    regression; and each of the first's voxels' last partner.

    Partners are chosen for their preference, so they agree in noise too.
    """
    center_mm, preference = first.xyz_mm.mean(axis=0), first.preference_arcmin()
    points_mm, targets_mm = first.xyz_mm, second.xyz_mm
    tree = KDTree(np.column_stack([targets_mm, second.preference_arcmin()]))
    basis = np.column_stack([points_mm - center_mm, np.ones(len(points_mm))])
    solver = np.linalg.solve(basis.T @ basis + _PAPER_LAMBDA * np.eye(4), basis.T)
    move, partners = np.zeros((4, 3)), np.zeros(0, int)
    for _ in range(_PAPER_ITERATIONS):
        nearest = tree.query(np.column_stack([points_mm + basis @ move, preference]))[1]
        if np.array_equal(nearest, partners):
            break
        partners = np.asarray(nearest)
        move = solver @ (targets_mm[partners] - points_mm)
    return Alignment(_about(center_mm, move[:3].T, move[3]), center_mm, True), partners
