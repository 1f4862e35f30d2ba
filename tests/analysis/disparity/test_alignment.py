from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from bids_stereo.analysis.disparity.alignment import align, chance_variance
from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.space import Grid, apply_affine
from bids_stereo.simulate.patterns import Waves
from tests.analysis.disparity.synthetic import COARSE, FINE, responses

SHIFT_MM = np.array([1.3, -0.9, 1.2])


def folded(seed, degrees, voxel_mm, to_map, levels=FINE):
    """Columns through a curved ribbon, on an oblique grid, cut by a mask that does not move."""
    affine = np.eye(4)
    affine[:3, :3] = voxel_mm * Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    affine[:3, 3] = affine[:3, :3] @ np.full(3, -17.3)
    grid = Grid((36, 36, 36), affine)
    world = grid.points().reshape(*grid.shape, 3)
    ijk = np.argwhere((np.abs(np.linalg.norm(world, axis=-1) - 12) < 1.5) & (world[..., 2] > 0))
    points = to_map(apply_affine(affine, ijk))
    radius = np.linalg.norm(points, axis=1)
    preference = 10 * Waves.random(5, 48, np.random.default_rng(0)).at(
        12 * points / radius[:, None]
    )
    mean = 2 * np.exp(-0.5 * ((np.array(levels)[:, None] - preference) / 8) ** 2)
    noise = np.random.default_rng(seed).normal(size=(4, *mean.shape))
    by_run = mean * (np.abs(radius - 12) < 1.5) + noise
    return Responses(np.array(levels), by_run.astype(np.float32), ijk, grid)


@pytest.mark.parametrize("change", ["none", "mirrored", "negated", "coarse"])
def test_a_shift_is_recovered_across_oblique_grids_under_one_mask(change):
    first = folded(1, (10, 25, 0), 1.0, lambda points: points)
    levels = COARSE if change == "coarse" else FINE
    second = folded(2, (-20, 5, 40), 0.9, lambda points: points - SHIFT_MM, levels)
    by_run = {"mirrored": second.by_run[:, ::-1], "negated": -second.by_run}
    found = align(first, replace(second, by_run=by_run.get(change, second.by_run)))
    assert np.linalg.norm(found.shift_mm - SHIFT_MM) < 0.3


def test_a_small_turn_is_recovered():
    turn = Rotation.from_euler("z", 3, degrees=True)
    first = folded(1, (10, 25, 0), 1.0, lambda points: points)
    found = align(first, folded(2, (0, 0, 0), 1.0, turn.inv().apply))
    errors = apply_affine(found.first_to_second, first.xyz_mm) - turn.apply(first.xyz_mm)
    assert np.linalg.norm(errors, axis=1).mean() < 0.2  # 0.5 mm without the turn


@pytest.mark.parametrize("kind", ["noise", "columns"])
def test_maps_with_nothing_in_common_stay_where_they_are(kind):
    found = align(*(responses(kind, seed=seed, map_seed=seed)[0] for seed in (1, 2)))
    assert not found.found and np.array_equal(found.first_to_second, np.eye(4))


def test_the_chance_variance_is_that_of_smooth_noise():
    noise = np.random.default_rng(0).normal(size=(300, 20, 20, 14))
    maps = gaussian_filter(noise, (0, 1, 1, 1))[:, 3:-3, 3:-3, 3:-3].reshape(300, 1, -1)
    maps -= maps.mean(axis=2, keepdims=True)
    measured = np.corrcoef(maps[:, 0])[np.triu_indices(300, 1)].var()
    ijk = np.argwhere(np.ones((14, 14, 8)))
    predicted = [chance_variance(ijk, np.ones(3), *maps[n : n + 2]) for n in range(20)]
    assert np.mean(predicted) == pytest.approx(measured, rel=0.15)
