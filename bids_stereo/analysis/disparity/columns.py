"""What known maps, scattered or in columns, would look like in a region's own voxels and noise."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.space import Array

# Fields are drawn in a periodic box that the region wraps around, so a sprawling one costs no more.
_BOX_SIDES = (16, 32)
_SHEET_MM, _CELL_MM = 40.0, 0.25
_BANDWIDTH = 0.2  # the pass band's standard deviation, as a share of its centre


@dataclass(frozen=True, eq=False)
class Imaging:
    """How clearly and how sharply a region's tuning was measured."""

    responses: Responses
    profiles: Array  # (levels, voxels) the mean over runs, centred, each voxel on its own scale
    reliability: float  # the share of one run's variance between levels that recurs in the others
    blur_voxels: Array  # (3,) the Gaussian's standard deviation that gives the noise's smoothness

    @property
    def fwhm_mm(self) -> Array:
        return np.sqrt(8 * np.log(2)) * self.blur_voxels * self.responses.grid.voxel_mm


def neighbour_at(ijk: Array, step: Array) -> Array:
    """The index (voxels,) of the voxel one ``step`` (3,) from each voxel, or -1."""
    inside = ijk.astype(int) - ijk.min(axis=0) + 1
    index = np.full(inside.max(axis=0) + 2, -1, np.int32)
    index[tuple(inside.T)] = np.arange(len(ijk))
    return index[tuple((inside + step).T)]


def _blur_for(correlation: Array) -> Array:
    """The widths of the sampled Gaussians that give adjacent voxels these correlations."""
    widths = np.linspace(0.2, 4, 200)
    kernels = np.exp(-0.5 * (np.arange(-16, 17) / widths[:, None]) ** 2)
    adjacent = (kernels[:, 1:] * kernels[:, :-1]).sum(axis=1) / (kernels**2).sum(axis=1)
    return np.interp(correlation, adjacent, widths, left=0)


def measure_imaging(responses: Responses) -> Imaging:
    """Reliability from the agreement of two or more runs, and smoothness from their residuals."""
    tuning = responses.by_run - responses.by_run.mean(axis=1, keepdims=True)
    tuning -= tuning.mean(axis=2, keepdims=True)
    # A voxel's scale does not change its preference, so veins must not weigh more.
    tuning = tuning / np.maximum(np.sqrt(np.mean(tuning**2, axis=(0, 1))), 1e-20)
    runs, profiles = len(tuning), tuning.mean(axis=0)
    residuals = (tuning - profiles).reshape(-1, tuning.shape[2]).astype(float)
    noise = np.mean(residuals**2) * runs / (runs - 1)
    correlation = np.full(3, np.nan)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        beside = neighbour_at(responses.ijk, step)
        here, there = residuals[:, beside >= 0], residuals[:, beside[beside >= 0]]
        if scale := np.sqrt(np.sum(here**2) * np.sum(there**2)):
            correlation[axis] = np.sum(here * there) / scale
    # Along an axis on which the region is one voxel thick, the other axes stand in.
    known = np.isfinite(correlation)
    correlation[~known] = correlation[known].mean() if known.any() else 0
    return Imaging(responses, profiles, float(np.clip(1 - noise, 0, 1)), _blur_for(correlation))


def _standardised(maps: Array) -> Array:
    """Maps (..., levels, voxels), centred over levels and voxels, with a variance of 1."""
    maps = maps - maps.mean(axis=-2, keepdims=True)
    maps = maps - maps.mean(axis=-1, keepdims=True)
    return (maps / max(maps.std(), 1e-20)).astype(np.float32)


class Scanner:
    """Makes runs in a region's voxels, as reliable and as smooth as the measured ones."""

    def __init__(self, imaging: Imaging, rng: np.random.Generator) -> None:
        self._imaging, self._rng = imaging, rng
        self._box = np.clip(np.ptp(imaging.responses.ijk, axis=0) + 4, *_BOX_SIDES)
        shape = (*imaging.responses.by_run.shape[:2], *self._box)
        self._noise = self._blurred(rng.standard_normal(shape, np.float32))

    def _blurred(self, fields: Array) -> Array:
        widths = self._imaging.blur_voxels
        return ndimage.gaussian_filter(fields, widths, mode="wrap", axes=(-3, -2, -1))

    def _somewhere(self, fields: Array) -> Array:
        """Fields (levels, *box) at the region's voxels, from a random origin."""
        ijk = self._imaging.responses.ijk + self._rng.integers(self._box)
        cells = np.ravel_multi_index(tuple(ijk.T), tuple(self._box), mode="wrap")
        return fields.reshape(len(fields), -1).take(cells, axis=1)

    def noise(self) -> Array:
        """A new draw (runs, levels, voxels) of the noise."""
        fields = _standardised(np.array([self._somewhere(run) for run in self._noise]))
        return (1 - self._imaging.reliability) ** 0.5 * fields

    def _signal(self, tuning: Array) -> Array:
        return self._imaging.reliability**0.5 * _standardised(tuning)

    def scattered(self) -> Array:
        """The region's own tuning (levels, voxels), dealt out to its voxels at random."""
        profiles = self._imaging.profiles
        return self._signal(profiles.take(self._rng.permutation(profiles.shape[1]), axis=1))

    def scattered_and_blurred(self) -> Array:
        """Scattered tuning (levels, voxels), blurred as much as the noise is."""
        profiles = self._imaging.profiles
        dealt = profiles.take(self._rng.integers(profiles.shape[1], size=self._box), axis=1)
        return self._signal(self._somewhere(self._blurred(dealt)))

    def columns(self, width_mm: float) -> Array:
        """Tuning (levels, voxels) of columns in a flat sheet of cortex at a random slant.

        It is blurred as much as the noise is, and averaged over 27 points in each voxel.
        """
        responses = self._imaging.responses
        blur_mm = np.mean(self._imaging.blur_voxels * responses.grid.voxel_mm)
        sheet = column_sheet(width_mm, len(responses.levels_arcmin), self._rng)
        sheet = ndimage.gaussian_filter(sheet, blur_mm / _CELL_MM, mode="wrap", axes=(1, 2))
        slant = Rotation.from_quat(self._rng.standard_normal(4)).as_matrix()[:2]
        to_cells = slant * responses.grid.voxel_mm / _CELL_MM
        tuning = np.zeros(self._imaging.profiles.shape)
        for within in product((-1 / 3, 0, 1 / 3), repeat=3):
            cells = np.rint((responses.ijk + within) @ to_cells.T).astype(int) % sheet.shape[1]
            tuning += sheet[:, cells[:, 0], cells[:, 1]]
        return self._signal(tuning)


def column_sheet(width_mm: float, levels: int, rng: np.random.Generator) -> Array:
    """Responses (levels, cells, cells) of a periodic sheet of cortex, 40 mm square.

    Preference is band-passed white noise (Rojer and Schwartz 1990) whose period is two columns,
    spread evenly over the levels. Tuning is Gaussian, with a standard deviation of one level.
    """
    cells = round(_SHEET_MM / _CELL_MM)
    per_mm = np.hypot(np.fft.fftfreq(cells, _CELL_MM)[:, None], np.fft.rfftfreq(cells, _CELL_MM))
    band = np.exp(-0.5 * ((2 * width_mm * per_mm - 1) / _BANDWIDTH) ** 2)
    field = np.fft.irfft2(band * np.fft.rfft2(rng.standard_normal((cells, cells))))
    preferred = levels * special.ndtr(field / field.std()) - 0.5
    return np.exp(-0.5 * (np.arange(levels)[:, None, None] - preferred) ** 2)
