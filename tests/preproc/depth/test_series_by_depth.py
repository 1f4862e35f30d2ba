import numpy as np
from scipy.spatial import ConvexHull

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Volume
from bids_stereo.preproc.depth.surfaces import sample_depths, series_by_depth


def test_a_series_by_depth_equals_its_samples_also_at_the_edges_of_the_slab():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cortex = Cortex(5 * points, 7 * points, ConvexHull(points).simplices.astype(np.int64))
    affine = np.array([[-1.0, 0, 0, 6], [0, 1, 0.2, -7], [0, 0, 1, -2], [0, 0, 0, 1]])
    series = Volume(np.asfortranarray(rng.normal(size=(12, 14, 5, 3)), np.float32), affine)
    expected = sample_depths(series, cortex, [0.1, 0.9], "equivol").transpose(0, 2, 1)
    assert 0.1 < np.isfinite(expected).mean() < 0.9
    found = list(series_by_depth(series, cortex, [0.1, 0.9], "equivol"))
    np.testing.assert_array_equal(found, expected)
