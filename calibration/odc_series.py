"""Eye runs in the design of de Hollander et al. (2021), through the product's cleaner and GLM.

The cortex is a plane sheet in a tilted slab. Its noise is smooth in space, correlated in time in
a way that no AR(1) model describes, and stronger toward the pia and in veins.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from bids_stereo.analysis.glm.contrasts import run_estimates
from bids_stereo.analysis.glm.design import Design, make_design
from bids_stereo.analysis.glm.fit import RunFit, fit_series
from bids_stereo.analysis.odc.cleaning import make_cleaner
from bids_stereo.analysis.odc.eyes import COLUMN, EYES, LEFT, RIGHT
from bids_stereo.core.cortex import Patch
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Cleaning, Eyes
from bids_stereo.core.space import Array, Grid
from bids_stereo.simulate.patterns import Waves

RUNS, VOLUMES, TR_S = 8, 66, 4.0
TASKS = ("attended", "unattended") * (RUNS // 2)  # of each run
DEPTHS = Eyes().depths
VOXEL_MM, VERTEX_MM, SIDE_MM, THICKNESS_MM = 0.7, 0.5, 20.0, 2.5
WAVELENGTH_MM = 3.0
# In percent of the resting signal.
THERMAL, PHYSIOLOGICAL, VEIN, DRIFT = 3.0, 1.5, 3.0, 1.0
RESPONSE, WEAK_EYE, WEAK_ATTENTION = 3.0, 0.3, 0.6
WEAK_SIGNAL = (
    f"columns of {WAVELENGTH_MM:g} mm in which left minus right has an SD of {WEAK_EYE:g}%, and "
    f"{WEAK_ATTENTION:g}% more response with attention."
)

_DURATIONS_S = np.repeat([12.0, 16, 20, 24, 20, 16, 12], 2)
EVENTS = Events(
    tuple(12 + np.cumsum(_DURATIONS_S) - _DURATIONS_S),
    tuple(_DURATIONS_S),
    {COLUMN: (RIGHT, LEFT) * 7},
)


@dataclass(frozen=True, eq=False)
class Sheet:
    """What all data sets share. The units are the grey voxels."""

    grid: Grid
    grey: Array  # the grid's shape, bool
    xyz_mm: Array  # (units, 3); the white surface is z = 0
    depth: Array  # (units,)
    patch: Patch
    unit: Array  # (DEPTHS, points): the nearest unit, or -1, as in FlatRegion


@dataclass(frozen=True, eq=False)
class EyeData:
    fits: tuple[RunFit, ...]
    cleaned: Array  # (runs, time, units) in percent, as from read_cleaned
    columns: Array  # (units,) the true left minus right, in percent
    response: Array  # (units,) the true response to either eye without attention

    @property
    def effects(self) -> Array:
        """Responses (runs, 2, units) to the left and the right eye."""
        return run_estimates(self.fits, EYES)


@cache
def sheet() -> Sheet:
    affine, shape = np.eye(4), (35, 35, 10)
    affine[:3, :3] = VOXEL_MM * Rotation.from_euler("xyz", [4, 3, 10], degrees=True).as_matrix()
    affine[:3, 3] = [0, 0, THICKNESS_MM / 2] - affine[:3, :3] @ (np.array(shape) - 1) / 2
    grid = Grid(shape, affine)
    xyz_mm = grid.points()
    grey = (np.abs(xyz_mm[:, :2]).max(axis=1) < SIDE_MM / 2 + VOXEL_MM) & (
        np.abs(xyz_mm[:, 2] - THICKNESS_MM / 2) < THICKNESS_MM / 2
    )
    line = np.arange(-SIDE_MM / 2, SIDE_MM / 2 + 1e-6, VERTEX_MM)
    xy_mm = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    points = [np.column_stack([xy_mm, np.full(len(xy_mm), d * THICKNESS_MM)]) for d in DEPTHS]
    nearest = np.rint(grid.to_voxels(np.array(points))).astype(int)
    index = np.where(grey, np.cumsum(grey) - 1, -1).reshape(shape)
    return Sheet(
        grid=grid,
        grey=grey.reshape(shape),
        xyz_mm=xyz_mm[grey],
        depth=xyz_mm[grey, 2] / THICKNESS_MM,
        patch=Patch(np.arange(len(xy_mm)), Delaunay(xy_mm).simplices, xy_mm),
        unit=index[nearest[..., 0], nearest[..., 1], nearest[..., 2]],
    )


@cache
def design() -> Design:
    return make_design(EVENTS, EVENTS.columns[COLUMN], volumes=VOLUMES, tr_s=TR_S)


def _smooth(count: int, sigma_voxels: int, rng: np.random.Generator, rho: float = 0.0) -> Array:
    """Smooth images (count, units) of variance 1, and AR(1) from one to the next."""
    grey = sheet().grey
    kernels = [
        gaussian_filter1d(np.eye(size, dtype=np.float32), sigma_voxels)[::sigma_voxels]
        for size in grey.shape
    ]
    noise = rng.standard_normal((count, *map(len, kernels)), np.float32)
    for before, image in pairwise(noise):
        image[...] = rho * before + (1 - rho**2) ** 0.5 * image
    for kernel in kernels:
        noise = np.tensordot(noise, kernel / np.linalg.norm(kernel, axis=0), (1, 0))
    return noise[:, grey]


def _noise(veins: Array, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
    """A run's noise (time, units) in percent, and confounds that catch a part of it."""
    wide = _smooth(4, 4, rng)
    breath = 2**0.5 * np.sin(np.cumsum(rng.normal(rng.uniform(0.5, 2.5), 0.3, VOLUMES)))
    body = 0.5**0.5 * _smooth(VOLUMES, 1, rng, 0.3) + 0.3**0.5 * _smooth(VOLUMES, 2, rng, 0.85)
    body += 0.2**0.5 * np.outer(breath, wide[0])
    noise = body * (PHYSIOLOGICAL * (0.5 + sheet().depth) + VEIN * veins)
    noise += THERMAL * rng.standard_normal(noise.shape, np.float32)
    time, motion = np.linspace(-1, 1, VOLUMES), rng.normal(0, 0.15, (6, VOLUMES)).cumsum(axis=1)
    sizes = DRIFT * (rng.normal(size=(2, 1)) + 0.3 * wide[1:3])
    noise += np.column_stack([time, time**2 - 1 / 3]) @ sizes + np.outer(motion[0], wide[3])
    confounds = {f"motion_{k}": own for k, own in enumerate(motion)}
    return noise, {**confounds, "breath": breath + rng.normal(0, 0.5, VOLUMES)}


def data_set(seed: int, weak: bool) -> EyeData:
    """A session. With an odd seed, or a signal, the tissue responds to either eye."""
    rng, cortex = np.random.default_rng([seed, weak, 2]), sheet()
    patches, vessels = _smooth(2, 2, rng)
    veins = np.clip(2 * (vessels - 1.3), 0, 1)
    gain = np.exp(0.3 * patches) * (0.6 + 0.8 * cortex.depth) * (1 + 2 * veins)
    # A plane cuts these waves at pi / 4 of their frequency, on average.
    waves = Waves.random(WAVELENGTH_MM * np.pi / 4, 24, rng)
    columns = weak * WEAK_EYE * waves.at(cortex.xyz_mm * [1, 1, 0])
    fits, cleaned, response = [], [], gain * RESPONSE * (weak or seed % 2)
    for task in TASKS:
        common = response + gain * weak * WEAK_ATTENTION * (task == TASKS[0])
        noise, confounds = _noise(veins, rng)
        percent = design().task @ [common + columns / 2, common - columns / 2] + noise
        series = ((10 - 3 * veins) * (100 + percent)).astype(np.float32)
        cleaner = make_cleaner(VOLUMES, TR_S, confounds, Cleaning())
        fits.append(fit_series(cleaner.detrended(series), cleaner.filtered(design()))[0])
        cleaned.append(cleaner.cleaned(series))
    return EyeData(tuple(fits), np.array(cleaned), columns, response)
