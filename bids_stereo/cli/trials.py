"""What each step's engines are tried on, and how far from the truth they may end."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bids_stereo.cli.phantom import ECHO_GAP_S, Phantom, brain
from bids_stereo.core.space import Array
from bids_stereo.engines import checks
from bids_stereo.engines.contracts import (
    CoregEngine,
    DistortionEngine,
    MotionEngine,
    ResampleEngine,
    SurfaceEngine,
)
from bids_stereo.preproc.register import register
from bids_stereo.preproc.rigid import displacement_mm


@dataclass(frozen=True)
class Trial:
    step: str
    name: str
    error: Callable[[Any, Phantom], float]
    limit: float
    unit: str = "mm"

    def applies_to(self, engine: Any) -> bool:
        return self.error is not _phase or engine.from_phase is not None


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _motion(engine: MotionEngine, phantom: Phantom) -> float:
    """The worst volume's RMS error; or the reference's, if that lies further from its place."""
    series, points = phantom.series(phantom.poses), phantom.grid.points(phantom.scored)
    motion = engine.estimate(series, skip=0)
    checks.check_motion(motion.reference_to_volumes, series)
    checks.check_image(motion.reference, series.grid)
    # An engine chooses its reference's pose, so only each volume's claim about that pose counts.
    claims = np.linalg.inv(motion.reference_to_volumes) @ phantom.poses
    still = phantom.volume(np.eye(4), clean=True)
    seen = register(still, motion.reference, same_contrast=False).fixed_to_moving
    mean = claims.mean(axis=0)
    return max(displacement_mm(mean, claim, points) for claim in (*claims, seen))


def _shift_error_mm(field_hz: Array, phantom: Phantom) -> float:
    encoding = phantom.encoding()
    mm_per_hz = encoding.readout_s * phantom.grid.voxel_mm[encoding.axis]
    return _rms((field_hz - phantom.field_hz)[phantom.scored] * mm_per_hz)


def _reversed(engine: DistortionEngine, phantom: Phantom) -> float:
    scans = [
        (phantom.volume(np.eye(4), distorted=True, reverse=reverse), phantom.encoding(reverse))
        for reverse in (False, True)
    ]
    fieldmap = engine.from_reversed(scans)
    checks.check_fieldmap(fieldmap, phantom.grid, len(scans))
    return _shift_error_mm(fieldmap.field_hz.data, phantom)


def _phase(engine: DistortionEngine, phantom: Phantom) -> float:
    assert engine.from_phase is not None
    fieldmap = engine.from_phase(*phantom.phase_difference(), ECHO_GAP_S)
    checks.check_fieldmap(fieldmap, phantom.grid, 0)
    return _shift_error_mm(fieldmap.field_hz.data, phantom)


def _coreg(engine: CoregEngine, phantom: Phantom) -> float:
    epi, cortices = phantom.volume(phantom.offset), list(brain().cortices.values())
    placed = engine.coregister(epi, brain().t1w, cortices, start=None, dof=6)
    checks.check_rigid(placed.epi_to_t1w, 1)
    truth = np.linalg.inv(phantom.offset)
    return displacement_mm(placed.epi_to_t1w, truth, phantom.grid.points(phantom.scored))


def _resample(engine: ResampleEngine, phantom: Phantom) -> float:
    """The worst volume's RMS difference from a still, undistorted scan, in percent of its mean."""
    poses = phantom.poses[:2]
    series = phantom.series(poses, distorted=True, clean=True)
    image = engine.resample(series, phantom.grid, poses, phantom.field_hz, phantom.encoding())
    checks.check_image(image, phantom.grid, len(poses))
    true = phantom.volume(np.eye(4), clean=True).data[phantom.scored]
    errors = image.data[phantom.scored] - true[:, None]
    measured = np.isfinite(errors).all(axis=1)
    if measured.mean() < 0.9:
        raise ValueError(f"only {measured.mean():.0%} of the brain was resampled")
    return max(100 * _rms(one) / float(true.mean()) for one in errors[measured].T)


def _surfaces(engine: SurfaceEngine, _: Phantom) -> float:
    """The worst surface's mean distance from the true one, along the true normals."""
    true = brain(life_sized=engine.needs is not None)  # atlases expect a head of human size
    with TemporaryDirectory(prefix="bids_stereo-") as folder:
        made = engine.make(true.segmentation(), Path(folder, "kept"))
    if set(made) != set(true.cortices):
        raise ValueError("a hemisphere is missing")
    errors = []
    for name, cortex in true.cortices.items():
        normals = true.head.hemispheres[name].normals
        for ours, theirs in (
            (cortex.white_mm, made[name].white_mm),
            (cortex.pial_mm, made[name].pial_mm),
        ):
            nearest = KDTree(ours).query(theirs)[1]
            errors.append(np.abs(np.sum((theirs - ours[nearest]) * normals[nearest], 1)).mean())
    return float(np.max(errors))


TRIALS = (
    Trial("motion", "head motion", _motion, 0.25),
    Trial("distortion", "reversed pair", _reversed, 0.5),
    Trial("distortion", "phase difference", _phase, 0.25),
    Trial("coreg", "registration", _coreg, 0.4),
    Trial("resample", "resampling", _resample, 4.0, "%"),
    Trial("surfaces", "surfaces", _surfaces, 0.5),
)
