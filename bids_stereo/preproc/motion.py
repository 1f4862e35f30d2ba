"""Head motion within a run, and the run's reference image."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import stored_like, upright
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.motion_fit import Comparison, Level, Patches, choose_patches, fit, pyramid
from bids_stereo.preproc.resample import resample

REFERENCE_VOLUMES = 16  # Divides the noise by four.
_SEARCH_VOXELS = 5


@dataclass(frozen=True, eq=False)
class Motion:
    """A low-noise 3D image on the run's grid, and the transforms (time, 4, 4) to each volume."""

    reference: Volume
    reference_to_volumes: Array


def estimate_motion(series: Volume, *, skip: int = 0) -> Motion:
    """Estimate the rigid motion of every volume of a series (x, y, z, time).

    A sample of steady-state volumes is aligned to its most typical member and averaged into the
    reference, and then every volume is fitted to that. The first ``skip`` volumes are not in the
    steady state: they get an estimate, but stay out of the reference. With fewer than four slices
    only motion within the plane is estimated. Voxels that are zero throughout count as unmeasured,
    because the edge of a mask does not move with the head.
    """
    check_series(series, skip)
    stored, series = series.grid, upright(series)
    count = series.data.shape[3]
    # A regular sample could fall in step with the task's blocks.
    shuffled = np.random.default_rng(0).permutation(np.arange(skip, count))
    chosen = sorted(shuffled[:REFERENCE_VOLUMES].tolist())
    run = _Run.of(series, chosen)
    pyramids = {t: pyramid(run.volume(t)) for t in chosen}

    patches = choose_patches(run.volume(_most_typical(pyramids)))
    first = _follow(run, patches, chosen, pyramids)
    limit = 2.5 * np.median([result.misfit for result in first.values()]) + 0.01
    sound = {t: result.transform for t, result in first.items() if result.misfit <= limit}
    reference = _aligned_mean(run, sound)

    patches = choose_patches(reference)
    patches[0] = _distrust_restless(patches[0], [(pyramids[t][0], sound[t]) for t in sound])
    final = _follow(run, patches, list(range(count)), pyramids)
    image = series.like(np.where(run.masked, 0, reference.data * run.scale))
    return Motion(
        stored_like(image, stored), np.array([result.transform for result in final.values()])
    )


def check_series(series: Volume, skip: int) -> None:
    shape = series.data.shape
    if len(shape) != 4 or not 0 <= skip < shape[3]:
        raise Unworkable(
            f"An image of shape {shape} has no volume left after the first {skip}.",
            "Give a 4D run with at least one volume in the steady state.",
        )
    if sorted(shape[:3])[1] < 8:
        raise Unworkable(
            f"Volumes of shape {shape[:3]} are too small to show motion.",
            "Give slices of at least 8 by 8 voxels.",
        )


@dataclass(frozen=True, eq=False)
class _Run:
    """Gives volumes with bright tissue near 1, and NaN wherever nothing was measured."""

    series: Volume
    masked: Array
    scale: float

    @classmethod
    def of(cls, series: Volume, chosen: list[int]) -> "_Run":
        peak = np.zeros(series.grid.shape, np.float32, order="F")
        zero = np.ones(series.grid.shape, bool, order="F")
        for t in chosen:
            volume = series.data[..., t]
            np.fmax(peak, np.abs(volume), out=peak)
            zero &= volume == 0
        signal = peak[np.isfinite(peak) & (peak > 0)]
        return cls(series, zero, float(np.percentile(signal, 98)) if signal.size else 1.0)

    def volume(self, t: int) -> Volume:
        data = np.array(self.series.data[..., t], np.float32, order="F")
        data /= self.scale
        data[self.masked] = np.nan
        return self.series.like(data)


def _most_typical(pyramids: dict[int, list[Level]]) -> int:
    """The volume nearest the voxelwise median, so not one taken in mid-movement."""
    coarse = np.array([levels[-1].image.data.ravel() for levels in pyramids.values()])
    coarse /= np.maximum(np.abs(coarse).mean(axis=1, keepdims=True), 1e-9)
    distance = np.abs(coarse - np.median(coarse, axis=0)).sum(axis=1)
    return list(pyramids)[int(np.argmin(distance))]


def _follow(
    run: _Run, patches: list[Patches], volumes: list[int], pyramids: dict[int, list[Level]]
) -> dict[int, Comparison]:
    """Fit volumes in turn, each with its predecessor's place as a guess."""
    results = {}
    guess = np.eye(4)
    for t in volumes:
        results[t] = fit(patches, pyramids.get(t) or pyramid(run.volume(t)), guess)
        if not np.isfinite(results[t].misfit):
            raise Unworkable(
                f"Volume {t + 1} is blank or shares no structure with the rest of the run, so its "
                "motion cannot be estimated.",
                "Check the run's conversion, and remove the volume or the run.",
            )
        guess = results[t].transform
    limit = 2 * np.percentile([result.misfit for result in results.values()], 25) + 0.05
    for t in volumes:
        if results[t].misfit > limit:
            results[t] = _search(run, patches, t, results[t])
    return results


def _search(run: _Run, patches: list[Patches], t: int, poor: Comparison) -> Comparison:
    """Start again from the corners of a cube, in case the head jumped beyond the fit's reach."""
    levels, best = pyramid(run.volume(t)), poor
    reach = np.where(np.array(run.series.grid.shape) > 2 * _SEARCH_VOXELS, _SEARCH_VOXELS, 0)
    for corner in sorted(set(product(*zip(-reach, reach, strict=True)))):
        guess = np.eye(4)
        guess[:3, 3] = run.series.affine[:3, :3] @ corner
        result = fit(patches, levels, guess)
        # A volume that no pose explains, such as pure noise, must not be sent far away by chance.
        if result.misfit < min(best.misfit, 0.5 * poor.misfit):
            best = result
    return best


def _aligned_mean(run: _Run, transforms: dict[int, Array]) -> Volume:
    grid = run.series.grid
    total = np.zeros(grid.shape, np.float32, order="F")
    count = np.zeros_like(total)
    for t, transform in transforms.items():
        aligned = resample(run.volume(t), grid, transform, "lanczos").data
        seen = np.isfinite(aligned)
        np.add(total, aligned, out=total, where=seen)
        count += seen
    return run.series.like(total / np.where(count > 0, count, np.nan))


def _distrust_restless(patches: Patches, aligned: list[tuple[Level, Array]]) -> Patches:
    """Weight down points that still vary after alignment: activation, veins and pulsation.

    An activation beside an edge looks like a shift of that edge (Freire and Mangin, 2001). The
    weights are the same for every volume, so they cannot themselves follow the task.
    """
    residuals = np.array([patches.residual(level, transform) for level, transform in aligned])
    seen = np.isfinite(residuals).sum(axis=0)
    if not (seen > 3).any():
        return patches
    variance = np.nansum(residuals**2, axis=0) / np.maximum(seen, 1)
    limit = 1.5 * np.median(variance[seen > 3]) + 1e-8
    calm = (limit / np.maximum(variance, limit)) ** 2
    return replace(patches, weight=(patches.weight * calm).astype(np.float32))
