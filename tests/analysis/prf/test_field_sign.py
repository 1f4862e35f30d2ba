import numpy as np
import pytest
from scipy.spatial import Delaunay

from bids_stereo.analysis.prf.field_sign import field_map
from bids_stereo.core.cortex import Cortex


def sheet(edge_mm):
    """A square of 36 mm that faces +z, and its vertices' two coordinates."""
    u, v = np.mgrid[-18:18.01:edge_mm, -18:18.01:edge_mm].reshape(2, -1)
    white = np.column_stack([u, v, np.zeros_like(u)])
    faces = Delaunay(np.column_stack([u + 0.1 * v, v])).simplices  # sheared, for one diagonal
    faces = faces[np.ptp(white[faces], axis=1).max(axis=1) < 1.5 * edge_mm]
    return Cortex(white, white + np.array([0, 0, 2]), faces), u, v


@pytest.mark.parametrize("edge_mm", [3, 0.6])
def test_the_sign_reverses_where_the_map_folds(edge_mm):
    cortex, u, v = sheet(edge_mm)
    sign = field_map(cortex, 1 + np.abs(u) / 4, v / 4, np.full(len(u), 0.5)).sign
    np.testing.assert_allclose(sign[np.abs(u) > 5], np.sign(u[np.abs(u) > 5]), atol=0.05)


@pytest.mark.parametrize("edge_mm", [3, 0.6])
def test_smoothing_is_in_millimetres(edge_mm):
    """A kernel's variance is what it adds to a parabola."""
    cortex, u, v = sheet(edge_mm)
    found = field_map(cortex, 1e-6 * u**2, 0 * v, np.full(len(u), 0.5), smoothing_mm=2.5)
    assert found.x_deg[np.argmin(np.hypot(u, v))] == pytest.approx(1e-6 * 2.5**2, rel=0.02)


def test_unreliable_vertices_carry_no_weight_and_unmeasured_cortex_no_map():
    cortex, u, v = sheet(1)
    bad = np.arange(len(u)) % 5 == 0
    reliability = np.where(u > 8, np.nan, np.where(bad, 0.02, 0.5))
    found = field_map(cortex, np.where(bad, -9.0, 3.0), 0 * v, reliability)
    np.testing.assert_allclose(found.x_deg[u < 8], 3)
    assert np.isnan(found.sign[u > 9]).all()
