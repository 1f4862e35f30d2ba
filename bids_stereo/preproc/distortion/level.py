"""One level of the reversed-polarity fit: the cost, and Gauss-Newton steps that lower it.

The model is that of Andersson, Skare and Ashburner (2003), with smooth gains added. The unknowns
are a pose (six rigid parameters) for each scan after the first, and as many spline maps as scans:
the shift in mm, then the log gains between the scans. Without the gains, a few percent of ghost or
of gradient-echo weighting would add up, along the phase axis, to a false shift.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from bids_stereo.core.space import Array, Grid
from bids_stereo.preproc.distortion.kernels import (
    along_motions,
    displaced,
    mixed,
    sample_with_gradient,
)
from bids_stereo.preproc.distortion.spline import Basis, blurred
from bids_stereo.preproc.rigid import rigid_matrix

POSE_SIZE = 6
# A curvature of one over this length costs as much as a residual the size of the local misfit.
STIFFNESS_MM = 2.5
# Gains are almost free at wavelengths over 2 pi times this, and very costly well below.
GAIN_MM = 8.0
GAIN_PRECISION = 0.01
FINEST_KNOT_MM = 4.0
FINEST_KNOT_VOXELS = 1.5
# Compression or stretching beyond this is penalised; at 1 the image would fold.
FREE_STRAIN = 0.85
STRAIN_WEIGHT = 300.0
MISFIT_WINDOW = 5
CG_STEPS = 30
SETTLED_VOXELS = 0.02


@dataclass(frozen=True, eq=False)
class Scan:
    """A finite image of mean tissue intensity 1. ``step`` (3,) is voxels moved a mm of shift."""

    data: Array
    measured: Array
    affine: Array
    step: Array


@dataclass(frozen=True, eq=False)
class Setup:
    """What all levels share. ``pose_precision`` is the prior on the flattened poses."""

    scans: list[Scan]
    grid: Grid
    phase_voxel_mm: float
    center_mm: Array
    pose_precision: Array
    least_misfit: float

    def to_scan(self, index: int, rigid: Array) -> Array:
        """The matrix from voxels of the grid to voxels of a scan."""
        moved = rigid_matrix(rigid, self.center_mm) @ self.grid.affine
        return np.linalg.inv(self.scans[index].affine) @ moved

    def step_on_grid(self, index: int, rigid: Array) -> Array:
        """A scan's ``step`` in voxels of the grid."""
        return np.linalg.solve(self.to_scan(index, rigid)[:3, :3], self.scans[index].step)


@dataclass(frozen=True, eq=False)
class _State:
    """The model at one value of the unknowns; images are flat, with the scans or axes first."""

    coefficients: Array
    poses: Array
    shift_mm: Array
    samples: list[Array]
    strain: Array
    corrected: Array
    inside: Array

    @property
    def excess_strain(self) -> Array:
        return self.strain - np.clip(self.strain, -FREE_STRAIN, FREE_STRAIN)


class Level:
    """The fit with its scans blurred by ``blur`` phase-encoding voxels.

    A ``sharp`` level undoes even the sampler's blur. It holds the poses still, because sharp noise
    would draw them to half a voxel.
    """

    def __init__(self, setup: Setup, blur: float, poses: Array, *, sharp: bool = False) -> None:
        self.setup, self.sharp = setup, sharp
        grid, blur_mm = setup.grid, blur * setup.phase_voxel_mm
        stride = np.maximum(1, 1.5 * _blur_voxels(grid, blur_mm) + 0.6).astype(int)
        # The sampler blurs too, so where knots are many voxels apart every other voxel will do.
        if not sharp:
            stride = np.maximum(stride, 1 + _oversampled(grid))
        finest_mm = np.maximum(FINEST_KNOT_MM, FINEST_KNOT_VOXELS * grid.voxel_mm)
        self.basis = Basis(grid, np.maximum(finest_mm, 3 * blur_mm), stride)
        self.shape = tuple(len(at) for at in self.basis.voxels)
        self.voxels = np.array(np.meshgrid(*self.basis.voxels, indexing="ij"), np.float32)
        self.voxels = self.voxels.reshape(3, -1)
        share = self.voxels.shape[1] / grid.size
        bending = self.basis.roughness * (STIFFNESS_MM * (1 + blur)) ** 2
        gain = (self.basis.roughness * (GAIN_MM + 3 * blur_mm) ** 4) ** 2 + GAIN_PRECISION
        gain[0, 0, 0] = 0
        self.stiffness = share * np.array([bending] + [gain] * (len(poses) - 1), np.float32)
        self.blurs = [_blur_voxels(Grid(s.data.shape, s.affine), blur_mm) for s in setup.scans]
        self.images = [
            _sharpened(scan) if sharp else blurred(scan.data, sigma)
            for scan, sigma in zip(setup.scans, self.blurs, strict=True)
        ]
        steps = np.array([setup.step_on_grid(i, pose) for i, pose in enumerate(poses)])
        # An axis within three degrees of square to every phase direction adds almost no strain.
        lengths = np.abs(steps * grid.voxel_mm)
        self.axes = [a for a in range(3) if np.any(lengths[:, a] > 0.05 * lengths.max(axis=1))]
        self.steps = steps[:, self.axes].astype(np.float32)
        self.contrasts = linalg.helmert(len(poses)).astype(np.float32)
        # What a voxel's residual depends on, as (map, axis of its slope or None for its value).
        self.parts = [(0, a) for a in [None, *self.axes]] + [
            (m, None) for m in range(1, len(poses))
        ]

    def solve(self, maps: Array, poses: Array, iterations: int) -> tuple[Array, Array]:
        """Improve the maps (scans, x, y, z) on the whole grid, and the poses (scans, 6)."""
        state = self._evaluate(np.array([self.basis.fit(m) for m in maps]), poses)
        for _ in range(iterations):
            tissue = self._tissue(state)
            weight = self._weight(state, tissue)
            better = self._search(state, weight, *self._direction(state, weight))
            if better is None:
                break
            change = np.average((better.shift_mm - state.shift_mm) ** 2, weights=tissue)
            state = better
            if np.sqrt(change) < SETTLED_VOXELS * self.setup.phase_voxel_mm:
                break
        return np.array([self.basis.whole(c) for c in state.coefficients]), state.poses

    def _expand(self, coefficients: Array) -> list[Array]:
        return [self.basis.expand(coefficients[m], along).ravel() for m, along in self.parts]

    def _evaluate(self, coefficients: Array, poses: Array) -> _State:
        parts = np.array(self._expand(coefficients))
        shift, slopes, gains = np.split(parts, [1, 1 + len(self.axes)])
        shift_mm, strain = shift[0], np.dot(self.steps, slopes)
        gains = np.exp(np.clip(np.dot(self.contrasts.T, gains), -5, 5))
        inside = np.ones_like(shift_mm)
        samples = []
        for index, scan in enumerate(self.setup.scans):
            matrix = self.setup.to_scan(index, poses[index]).astype(np.float32)
            voxels = displaced(matrix, self.voxels, scan.step.astype(np.float32), shift_mm)
            samples.append(sample_with_gradient(self.images[index], voxels) * gains[index])
            inside *= _inside(scan, voxels, self.blurs[index])
        corrected = np.array([sample[0] for sample in samples]) * (1 + strain)
        return _State(coefficients, poses, shift_mm, samples, strain, corrected, inside)

    def _tissue(self, state: _State) -> Array:
        return state.inside * np.clip(state.corrected.mean(axis=0), 0, 1) + np.float32(1e-9)

    def _weight(self, state: _State, tissue: Array) -> Array:
        """One over the misfit, overall and nearby.

        This frees the cost of intensity units, smooths more where there is more noise, and
        discounts places where the scans cannot agree, such as gradient-echo dropout.
        """
        squares = np.mean(np.dot(self.contrasts, state.corrected) ** 2, axis=0)
        nearby = ndimage.uniform_filter((squares * state.inside).reshape(self.shape), MISFIT_WINDOW)
        overall = np.float32(np.average(squares, weights=tissue) + self.setup.least_misfit**2)
        return state.inside / (overall + nearby.ravel())

    def _cost(self, state: _State, weight: Array) -> float:
        poses = state.poses[1:].ravel()
        return float(
            np.sum(weight * np.dot(self.contrasts, state.corrected) ** 2, dtype=float)
            + np.sum(self.stiffness * state.coefficients**2, dtype=float)
            + STRAIN_WEIGHT * np.sum(state.excess_strain**2, dtype=float)
            + poses @ self.setup.pose_precision @ poses * weight.size
        )

    def _search(self, state: _State, weight: Array, field: Array, poses: Array) -> _State | None:
        cost = self._cost(state, weight)
        for length in (1.0, 0.4, 0.1):
            trial = self._evaluate(
                state.coefficients + length * field, state.poses + length * poses
            )
            if self._cost(trial, weight) < cost:
                return trial
        return None

    def _pose_columns(self, state: _State, index: int) -> Array:
        """Derivatives (6, n) of one corrected scan by its pose."""
        rigid, tiny = state.poses[index], 1e-5
        here = self.setup.to_scan(index, rigid)
        there = np.array([self.setup.to_scan(index, rigid + tiny * unit) for unit in np.eye(6)])
        motions = ((there - here) / tiny).astype(np.float32)
        return along_motions(
            motions, self.voxels, state.samples[index][1:], 1 + state.strain[index]
        )

    def _collect(self, parts: Array) -> Array:
        """The transpose of ``_expand``."""
        total = np.zeros_like(self.stiffness)
        for part, (index, along) in zip(parts, self.parts, strict=True):
            total[index] += self.basis.collect(part.reshape(self.shape), along)
        return total

    def _part_columns(self, state: _State, index: int) -> list[Array]:
        """Derivatives (parts, n) of one corrected scan by the parts."""
        sample, step = state.samples[index], self.setup.scans[index].step.astype(np.float32)
        return [
            step @ sample[1:] * (1 + state.strain[index]),
            *np.outer(self.steps[index], sample[0]),
            *np.outer(self.contrasts[:, index], state.corrected[index]),
        ]

    def _direction(self, state: _State, weight: Array) -> tuple[Array, Array]:
        """The Gauss-Newton step for the coefficients and the poses."""
        scans, slopes = range(len(state.poses)), slice(1, 1 + len(self.axes))
        root = np.sqrt(weight)
        rows = (
            np.tensordot(self.contrasts, np.array([self._part_columns(state, i) for i in scans]), 1)
            * root
        )
        residual = np.dot(self.contrasts, state.corrected) * root
        local = np.einsum("can,cbn->abn", rows, rows)
        pull = np.einsum("can,cn->an", rows, residual)
        excess = state.excess_strain
        pull[slopes] += STRAIN_WEIGHT * self.steps.T @ excess
        for step, strained in zip(self.steps, excess != 0, strict=True):
            local[slopes, slopes, strained] += STRAIN_WEIGHT * np.outer(step, step)[..., None]

        gradient = self._collect(pull) + self.stiffness * state.coefficients
        poses = np.zeros_like(state.poses)
        if self.sharp:
            return self._solve_normal(local, gradient, None), poses

        # The poses are eliminated from the normal equations, and follow from the field.
        columns = np.vstack([self._pose_columns(state, i) for i in scans[1:]]) * root
        mixes = np.repeat(self.contrasts[:, 1:], POSE_SIZE, axis=1)
        prior = self.setup.pose_precision * weight.size
        coupling = np.array(
            [
                self._collect(np.tensordot(mix, rows, 1) * column).ravel()
                for mix, column in zip(mixes.T, columns, strict=True)
            ]
        )
        lower = np.linalg.cholesky((columns @ columns.T.astype(float)) * (mixes.T @ mixes) + prior)
        whiten = np.linalg.inv(lower)
        pose_gradient = whiten @ (
            np.sum((columns @ residual.T) * mixes.T, axis=1) + prior @ state.poses[1:].ravel()
        )
        coupling = whiten.astype(np.float32) @ coupling
        gradient -= (pose_gradient.astype(np.float32) @ coupling).reshape(gradient.shape)
        field = self._solve_normal(local, gradient, coupling)
        poses[1:] = (-(pose_gradient + coupling @ field.ravel()) @ whiten).reshape(-1, POSE_SIZE)
        return field, poses

    def _solve_normal(self, local: Array, gradient: Array, coupling: Array | None) -> Array:
        """The step of the maps, by conjugate gradients; ``coupling`` is to whitened poses."""

        def product(flat: Array) -> Array:
            trial = flat.reshape(gradient.shape)
            pushed = mixed(local, tuple(self._expand(trial)))
            result = (self._collect(pushed) + self.stiffness * trial).ravel()
            return result if coupling is None else result - (coupling @ flat) @ coupling

        diagonal = self.stiffness + 1e-9
        for part, (index, along) in enumerate(self.parts):
            diagonal[index] += local[part, part].mean() * self.basis.energy(along)
        size = (gradient.size, gradient.size)
        field, _ = cg(
            LinearOperator(size, product, dtype=np.float32),
            -gradient.ravel(),
            M=LinearOperator(size, lambda flat: flat / diagonal.ravel(), dtype=np.float32),
            rtol=0.02,
            maxiter=CG_STEPS,
        )
        return field.reshape(gradient.shape)


def _blur_voxels(grid: Grid, blur_mm: float) -> Array:
    """The blur along each axis, kept small across a thin slab."""
    return np.minimum(blur_mm / grid.voxel_mm, np.array(grid.shape) / 10)


def _oversampled(grid: Grid) -> Array:
    """The axes that keep two samples a knot, and eight in all, at every other voxel."""
    return (4 * grid.voxel_mm <= FINEST_KNOT_MM) & (np.array(grid.shape) >= 16)


def _sharpened(scan: Scan) -> Array:
    """Spline coefficients that undo the sampler's blur across the phase axis.

    The phase axis keeps its blur: there, sharp noise would draw the shift to half a voxel.
    """
    data = scan.data
    for axis in np.flatnonzero(scan.step == 0):
        data = ndimage.spline_filter1d(data, 3, axis, output=np.float32, mode="nearest")
    return data


def _inside(scan: Scan, voxels: Array, blur: Array) -> Array:
    """How far samples (3, n) can be trusted: 1 inside the scan, falling to 0 at its faces."""
    trust = np.ones(voxels.shape[1], np.float32)
    for position, size, sigma in zip(voxels, scan.data.shape, blur.tolist(), strict=True):
        depth = np.minimum(position, size - 1 - position) + 0.5
        trust *= np.clip(depth / (1 + 2 * sigma), 0, 1) ** 2
    if not scan.measured.all():
        trust *= ndimage.map_coordinates(scan.measured, voxels, order=0, mode="nearest")
    return trust
