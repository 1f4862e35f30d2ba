"""A head and a field in closed form, distorted by moving signal, not by inverting the model."""

import json

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Grid, PhaseEncoding, Volume, apply_affine

RADII_MM = np.array([62.0, 66.0, 58.0])
READOUT_S = 0.04


def pose(degrees=(0, 0, 0), mm=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = mm
    return matrix


STORAGE = {"RAS": np.eye(4), "LAS": np.diag([-1.0, 1, 1, 1]), "oblique": pose((25, -12, 18))}


def make_grid(shape=(40, 42, 39), voxel_mm=4.0, storage="RAS"):
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = -voxel_mm * (np.array(shape) - 1) / 2
    return Grid(shape, STORAGE[storage] @ affine)


def radius(points):
    return np.linalg.norm(points / RADII_MM, axis=-1)


def anatomy(points, fold_mm):
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(12, 3))
    waves *= (
        2
        * np.pi
        / fold_mm
        * rng.uniform(0.4, 1.2, (12, 1))
        / np.linalg.norm(waves, axis=1)[:, None]
    )
    points = points.astype(np.float32)
    folds = sum(np.sin(points @ wave + n) for n, wave in enumerate(waves.astype(np.float32)))
    return (1 + 0.3 * np.tanh(folds / 2)) * (1 - np.tanh(40 * (radius(points) - 1))) / 2


def true_field_hz(points):
    def blob(center, width_mm):
        return np.exp(-np.sum((points - center) ** 2, axis=-1) / (2 * width_mm**2))

    ramp = points @ [0.15, -0.2, 0.25]
    return 8 + ramp + 75 * blob([10, 35, -15], 20) - 60 * blob([-30, -25, 10], 17)


def acquire(
    grid, encoding, *, to_head=None, gain=1.0, noise=0.02, seed=0, field=1.0, fold_mm=24, bias=0.0
):
    """Deposit the signal of fine samples where the field puts it; some comes from outside."""
    axis, fine, margin = encoding.axis, 3, 16
    size = grid.shape[axis]
    along = (np.arange((size + 2 * margin) * fine) + 0.5) / fine - 0.5 - margin
    rows, columns = (n for a, n in enumerate(grid.shape) if a != axis)
    image = np.empty((rows, columns, size))
    for row in range(rows):
        across, here = np.meshgrid(np.arange(columns), along, indexing="ij")
        voxels = [np.full_like(here, row), across]
        voxels.insert(axis, here)
        scanner = apply_affine(grid.affine, np.stack(voxels, -1))
        head = scanner if to_head is None else apply_affine(to_head, scanner)
        sign = -1 if "-" in encoding.direction else 1
        there = here + sign * encoding.readout_s * field * true_field_hz(head)
        signal = anatomy(head, fold_mm) * np.exp(bias * scanner[..., 1] / 60) / fine
        there = np.clip(there + 1, 0, size + 1)
        low = there.astype(int)
        bins, length = (across * (size + 3) + low).ravel(), columns * (size + 3)
        lines = np.bincount(bins, (signal * (1 + low - there)).ravel(), length)
        lines += np.bincount(bins + 1, (signal * (there - low)).ravel(), length)
        image[row] = lines.reshape(columns, -1)[:, 1 : size + 1]
    image = np.moveaxis(image, -1, axis)
    real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, *image.shape))
    return Volume((500 * gain * np.hypot(image + real, imaginary)).astype(np.float32), grid.affine)


def pair(grid, direction, *, moved=None, readout_s=READOUT_S, **options):
    opposite = direction[0] if "-" in direction else direction + "-"
    first, second = PhaseEncoding(direction, readout_s), PhaseEncoding(opposite, readout_s)
    return [
        (acquire(grid, first, seed=1, **options), first),
        (acquire(grid, second, seed=2, to_head=moved, gain=1.3, **options), second),
    ]


def error_voxels(field_hz, *, readout_s=READOUT_S, field=1.0, to_head=None):
    """RMS error of the shift in the head."""
    points = field_hz.grid.points()
    points = points if to_head is None else apply_affine(to_head, points)
    error = field_hz.data.ravel() - field * true_field_hz(points)
    return float(np.sqrt(np.mean(error[radius(points) < 1] ** 2)) * readout_s)


def load(folder, name):
    image = nib.load(folder / f"{name}.nii.gz")
    data = image.get_fdata(dtype=np.float32)
    return Volume(data.mean(axis=3) if data.ndim == 4 else data, image.affine)


def load_epi(folder, name):
    sidecar = json.loads((folder / f"{name}.json").read_text())
    encoding = PhaseEncoding(sidecar["PhaseEncodingDirection"], sidecar["TotalReadoutTime"])
    return load(folder, name), encoding


def bright(*images):
    """The head, by a rule that owes nothing to the code under test."""
    mean = np.nan_to_num(np.mean([image.data for image in images], axis=0))
    return ndimage.binary_fill_holes(mean > 0.15 * np.percentile(mean, 99))


def correlation(a, b, mask):
    mask = mask & np.isfinite(a.data) & np.isfinite(b.data)
    return float(np.corrcoef(a.data[mask], b.data[mask])[0, 1])
