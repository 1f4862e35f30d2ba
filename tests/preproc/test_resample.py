import numpy as np
import pytest
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import PHASE_DIRECTIONS, PhaseEncoding, Volume, apply_affine
from bids_stereo.preproc.resample import resample, resample_series, sample
from bids_stereo.preproc.rigid import rigid_matrix
from tests.preproc.waves import CENTER_MM, slab, texture

METHODS = ["nearest", "linear", "lanczos"]


def noise(shape, order="F"):
    data = np.random.default_rng(0).normal(size=shape).astype(np.float32, order=order)
    return Volume(data, slab(shape[:3], (-1, 1.5, 2), (20, 10, -30)).affine)


def anywhere(image):
    voxels = np.random.default_rng(1).uniform(-0.5, np.array(image.grid.shape) - 0.5, (500, 3))
    return voxels, apply_affine(image.affine, voxels)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("method", "degree"), [("nearest", 0), ("linear", 1)])
def test_agrees_with_scipy(method, degree, order):
    image = noise((9, 8, 7), order)
    voxels, points = anywhere(image)
    expected = ndimage.map_coordinates(image.data, voxels.T, order=degree, mode="nearest")
    assert np.allclose(sample(image, points, method), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(14, 9, 7), (8, 9, 1), (5, 9, 7)])
def test_lanczos_agrees_with_its_definition(shape):
    image = noise(shape, "C")
    voxels, points = anywhere(image)
    distances = [voxels[:, [axis]] - np.arange(-3, count + 3) for axis, count in enumerate(shape)]
    weights = [np.sinc(d) * np.sinc(d / 3) * (np.abs(d) < 3) for d in distances]
    weights = [w / w.sum(axis=1, keepdims=True) for w in weights]
    expected = np.einsum("ijk,ni,nj,nk->n", np.pad(image.data, 3, "edge"), *weights)
    assert np.allclose(sample(image, points, "lanczos"), expected, atol=3e-3)


@pytest.mark.parametrize("shape", [(12, 9, 5, 3), (12, 9, 1, 3)])
def test_identity_returns_the_input_with_its_gaps(shape):
    series = noise(shape)
    series.data[4, 4, 0, 1] = np.nan
    still, field = np.array([np.eye(4)] * 3), np.zeros(shape[:3])
    results = [resample(series, series.grid, method=method) for method in METHODS]
    results.append(resample_series(series, series.grid, still, None, None))
    results.append(resample_series(series, series.grid, still, field, PhaseEncoding("j", 0.05)))
    for result in results:
        assert result.data.dtype == np.float32
        np.testing.assert_allclose(result.data, series.data, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_rings_at_a_face_or_a_gap_and_beyond_is_nan(method):
    image = Volume(np.full((12, 10, 5), 700, np.int16), np.eye(4))
    points = np.array([[3.3, 4, z] for z in (-0.51, -0.49, 0.4, 4.49, 4.51, np.nan, 1e30)])
    expected = [np.nan, 700, 700, 700, np.nan, np.nan, np.nan]
    np.testing.assert_allclose(sample(image, points, method), expected, rtol=1e-6)
    holed = image.like(image.data.astype(float))
    holed.data[5, 5, 2] = np.nan
    values = sample(holed, [[5.4, 5, 2], [5.6, 5.2, 2.3]], method)
    np.testing.assert_allclose(values, [np.nan, 700], rtol=1e-6)


def test_a_series_is_sampled_volume_by_volume():
    series = noise((9, 8, 7, 4), "C")
    _, points = anywhere(series)
    values = sample(series, points)
    assert values.shape == (500, 4)
    assert np.array_equal(values[:, 2], sample(series.like(series.data[..., 2]), points))


def test_the_transform_takes_the_grid_to_the_image():
    source, target = slab((30, 30, 20)), slab((12, 12, 6), (-1.2, 1, 1), (30, 0, 10))
    move = rigid_matrix([2, -1, 1, 0.1, 0, 0.2], CENTER_MM)
    image = Volume(texture(source.points()).reshape(source.shape), source.affine)
    expected = texture(apply_affine(move, target.points()))
    assert np.abs(resample(image, target, move, "lanczos").data.ravel() - expected).max() < 0.06


def field_hz(points):
    return 60 * np.exp(-np.sum((points - CENTER_MM - [2, -3, 1]) ** 2, axis=-1) / 128)


def tissue(points):
    return 1 + 0.1 * texture(CENTER_MM + (points - CENTER_MM) / 1.5)


def acquire(grid, head_to_scanner, axis, voxels_per_hz):
    """Distort by conservation of signal: find each voxel's source, and how much was squeezed in."""
    to_head = np.linalg.inv(head_to_scanner)
    seen = apply_affine(to_head, grid.points())
    along = to_head[:3, :3] @ grid.affine[:3, axis]

    def source(offset):
        shift = np.zeros(len(seen))
        for _ in range(12):
            shift = voxels_per_hz * field_hz(seen + np.outer(offset - shift, along))
        return offset - shift

    squeezed = (source(0.05) - source(-0.05)) / 0.1
    return (tissue(seen + np.outer(source(0), along)) * squeezed).reshape(grid.shape)


@pytest.mark.parametrize("direction", PHASE_DIRECTIONS)
def test_undoes_a_field_that_moves_with_the_head_along_the_scanners_axis(direction):
    scanner = slab((28, 28, 26), (-1, 1.1, 1.2), (25, -10, 15))
    grid = slab((12, 12, 10), (1.1, 1, 0.9), (0, 20, 70))
    poses = np.array([np.eye(4), rigid_matrix([1, -2, 1, 0.3, -0.2, 0.3], CENTER_MM)])
    axis, sign = "ijk".index(direction[0]), -1 if "-" in direction else 1
    data = np.stack([acquire(scanner, pose, axis, sign * 0.05) for pose in poses], axis=-1)
    field = field_hz(grid.points()).reshape(grid.shape)
    encoding = PhaseEncoding(direction, 0.05)
    corrected = resample_series(Volume(data, scanner.affine), grid, poses, field, encoding)
    error = corrected.data.reshape(-1, 2) - tissue(grid.points())[:, None]
    assert np.sqrt(np.mean(error**2, axis=0)).max() < 0.01


def test_a_fold_is_unmeasured():
    series = Volume(np.ones((8, 12, 2, 1)), np.eye(4))
    field = np.zeros((8, 12, 2))
    field[:, 6:] = -3
    out = resample_series(series, series.grid, np.eye(4)[None], field, PhaseEncoding("j", 1))
    assert np.flatnonzero(np.isnan(out.data[0, :, 0, 0])).tolist() == [5, 6]


def test_inconsistent_arguments_are_refused():
    series = noise((8, 8, 4, 2))
    still, field = np.array([np.eye(4)] * 2), np.zeros((8, 8, 4))
    with pytest.raises(Unworkable, match="2 volumes"):
        resample_series(series, series.grid, still[:1], None, None)
    with pytest.raises(Unworkable, match="phase encoding is unknown"):
        resample_series(series, series.grid, still, field, None)
    for bad in (field[1:], field * np.nan):
        with pytest.raises(Unworkable, match="finite value"):
            resample_series(series, series.grid, still, bad, PhaseEncoding("j", 0.05))
