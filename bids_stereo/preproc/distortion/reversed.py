"""The field from scans of opposite phase-encoding polarity."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage
from threadpoolctl import threadpool_limits

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import Reordering, stored_like
from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume
from bids_stereo.preproc.distortion.fieldmap import FieldMap, extend, require_image, unfold
from bids_stereo.preproc.distortion.level import POSE_SIZE, Level, Scan, Setup
from bids_stereo.preproc.resample import resample_series
from bids_stereo.preproc.rigid import rigid_matrix

# Blur in phase-encoding voxels, and the most Gauss-Newton steps taken at it.
# With less blur than the last, noise would still draw the fit towards half a voxel.
SCHEDULE = ((8.0, 8), (4.0, 8), (2.0, 8), (1.0, 6), (0.75, 4))
# The field changes within voxels larger than this, so they get a last fit without blur.
COARSE_VOXEL_MM = 1.75
SHARP_STEPS = 4
# In scans noisier than this share of the signal, that fit would follow only noise.
MOST_SHARP_NOISE = 0.07
# However clean the scans, they are not expected to agree better than this share of the signal.
LEAST_MISFIT = 0.03
# Blur hides noise from the residual but not from the field, so noise also sets a least misfit.
MISFIT_PER_NOISE = 1.5
OPPOSED_COSINE = -np.cos(np.radians(30))
# The prior on a pose, per voxel: translations in mm, rotations in radians.
POSE_PRECISION = 1e-4 * np.array([1, 1, 1, 50**2, 50**2, 50**2])


def field_from_reversed(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> FieldMap:
    """Fit a smooth field, and the head's movement, so that the corrected 3D scans agree.

    The first scan gives the grid and the world. Movement along the phase axis cannot be told from
    a constant field, so the first scan that opposes another is taken not to have moved that way,
    at the centre of the signal. If it did, by d, the result lies d / 2 along the axis.
    """
    pair, mm_per_hz = opposed_pair(scans), _mm_per_hz(scans)
    orders = [Reordering.upright(image.grid) for image, _ in scans]
    turned = [(o.volume(im), o.encoding(e)) for o, (im, e) in zip(orders, scans, strict=True)]
    found, stored = _upright_field(turned, mm_per_hz, pair), scans[0][0].grid
    corrected = tuple(stored_like(scan, stored) for scan in found.corrected)
    return FieldMap(
        stored_like(found.field_hz, stored), stored_like(found.magnitude, stored), corrected
    )


def opposed_pair(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> tuple[int, int]:
    """The first two scans that oppose each other in the scanner. Refuses unusable scans."""
    for image, encoding in scans:
        require_image(image, "reversed phase-encoding scan")
        if not 0 < encoding.readout_s < np.inf:
            raise Unworkable(
                f"A readout time of {encoding.readout_s} s is not possible.",
                "Give TotalReadoutTime in seconds.",
            )
    return _most_opposed(_mm_per_hz(scans), [encoding for _, encoding in scans])


def _mm_per_hz(scans: Sequence[tuple[Volume, PhaseEncoding]]) -> Array:
    return np.array([im.affine[:3, e.axis] * e.voxels_per_hz for im, e in scans])


def _upright_field(
    scans: Sequence[tuple[Volume, PhaseEncoding]], mm_per_hz: Array, pair: tuple[int, int]
) -> FieldMap:
    hz_per_mm = 1 / np.linalg.norm(mm_per_hz, axis=1).max()
    prepared = [_prepare(image, encoding, hz_per_mm) for image, encoding in scans]
    grid, axis = scans[0][0].grid, scans[0][1].axis
    noise = float(np.mean([_noise(scan) for scan in prepared]))
    setup = Setup(
        prepared,
        grid,
        float(grid.voxel_mm[axis]),
        _center_mm(prepared[0]),
        _pose_precision(mm_per_hz, pair),
        max(LEAST_MISFIT, MISFIT_PER_NOISE * noise),
    )
    # The products are too small to gain from threads, which could change their rounding.
    with threadpool_limits(1, "blas"):
        shift_mm, poses = _fit(setup, axis, noise)
    steps = np.array([setup.step_on_grid(i, pose) for i, pose in enumerate(poses)])
    field_hz = (unfold(shift_mm, steps) * hz_per_mm).astype(np.float32)
    corrected = tuple(
        correct_scan(image, encoding, grid, rigid_matrix(pose, setup.center_mm), field_hz)
        for (image, encoding), pose in zip(scans, poses, strict=True)
    )
    return FieldMap(Volume(field_hz, grid.affine), average_scans(corrected), corrected)


def _fit(setup: Setup, axis: int, noise: float) -> tuple[Array, Array]:
    """The shift in mm and the poses, from coarse to fine."""
    grid, count = setup.grid, len(setup.scans)
    maps = np.zeros((count, *grid.shape), np.float32)
    poses = np.zeros((count, POSE_SIZE))
    for blur, iterations in SCHEDULE:
        if blur <= grid.shape[axis] / 16 or blur <= 1:
            maps, poses = Level(setup, blur, poses).solve(maps, poses, iterations)
    if grid.voxel_mm.max() > COARSE_VOXEL_MM and noise < MOST_SHARP_NOISE:
        maps, poses = Level(setup, 0.0, poses, sharp=True).solve(maps, poses, SHARP_STEPS)
    return maps[0], poses


def _most_opposed(mm_per_hz: Array, encodings: list[PhaseEncoding]) -> tuple[int, int]:
    unit = [vector / np.linalg.norm(vector) for vector in mm_per_hz]
    for second in range(len(unit)):
        for first in range(second):
            if unit[first] @ unit[second] < OPPOSED_COSINE:
                return first, second
    listed = ", ".join(encoding.direction for encoding in encodings) or "none"
    raise Unworkable(
        f"No two scans have opposite phase encoding in the scanner (directions: {listed}, "
        "each on its own file's axes).",
        "Check PhaseEncodingDirection in the sidecars, or add a scan of the other polarity.",
    )


def _prepare(image: Volume, encoding: PhaseEncoding, hz_per_mm: float) -> Scan:
    measured = np.isfinite(image.data)
    data = np.ascontiguousarray(extend(image.data, measured))
    positive = data[measured & (data > 0)]
    # Stretching hardly changes the mean of the brighter voxels; the fit refines the gain.
    data /= positive[positive >= positive.mean(dtype=float)].mean(dtype=float)
    step = np.eye(3)[encoding.axis] * encoding.voxels_per_hz * hz_per_mm
    return Scan(data, measured.astype(np.uint8), image.affine, step)


def _noise(scan: Scan) -> float:
    """The SD of white noise in the tissue, from differences too fine to hold much anatomy."""
    detail = scan.data
    for axis in np.flatnonzero(np.array(detail.shape) > 2):
        detail = ndimage.correlate1d(detail, np.array([1, -2, 1]) / np.sqrt(6), axis)
    tissue = (scan.data > 0.5) & (scan.measured > 0)
    return float(np.median(np.abs(detail[tissue])) / 0.6745)


def _center_mm(scan: Scan) -> Array:
    voxel = ndimage.center_of_mass(np.maximum(scan.data, 0) * scan.measured)
    return (scan.affine @ [*voxel, 1])[:3]


def _pose_precision(mm_per_hz: Array, pair: tuple[int, int]) -> Array:
    """A weak pull to the headers, and a firm hold on the movement that mimics a constant field."""
    first, second = pair
    along = mm_per_hz[first] - mm_per_hz[second]
    held = np.zeros((len(mm_per_hz), POSE_SIZE))
    held[first, :3], held[second, :3] = along, -along
    mimic = held[1:].ravel() / np.linalg.norm(along)
    weak = linalg.block_diag(*[np.diag(POSE_PRECISION)] * (len(mm_per_hz) - 1))
    return weak + 1e4 * np.outer(mimic, mimic)


def correct_scan(
    image: Volume, encoding: PhaseEncoding, grid: Grid, grid_to_image: Array, field_hz: Array
) -> Volume:
    series = image.like(image.data[..., None])
    corrected = resample_series(series, grid, grid_to_image[None], field_hz, encoding)
    return corrected.like(corrected.data[..., 0])


def average_scans(corrected: tuple[Volume, ...]) -> Volume:
    """The mean of the scans that saw each voxel, at the first scan's intensity."""
    stack = np.array([scan.data for scan in corrected])
    seen = np.isfinite(stack)
    shared = seen.all(axis=0)
    totals = stack[:, shared].sum(axis=1, dtype=float)
    if totals.min() <= 0 or totals[0] < 0.1 * np.nansum(stack[0]):
        raise Unworkable(
            "The scans of opposite phase encoding have almost no tissue in common.",
            "Check that they belong to one session and were planned on the same slices.",
        )
    total = np.tensordot(totals[0] / totals, np.where(seen, stack, 0), 1)
    count = np.where(seen.any(axis=0), seen.sum(axis=0), np.nan)
    return corrected[0].like((total / count).astype(np.float32))
