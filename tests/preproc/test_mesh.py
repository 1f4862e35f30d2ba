import igl
import numpy as np

from bids_stereo.preproc.mesh import adjacency, smooth, vertex_areas, vertex_normals
from tests.preproc.depth.shells import lattice, sphere


def test_a_sphere_has_radial_normals_and_its_known_area():
    points, faces = sphere(2000)
    assert np.allclose(vertex_normals(3 * points, faces), points, atol=0.02)
    assert np.isclose(vertex_areas(3 * points, faces).sum(), 36 * np.pi, rtol=0.01)


def test_adjacency_agrees_with_libigl_on_an_open_mesh():
    faces = lattice(5, 4)[2]
    assert np.array_equal(adjacency(faces, 20).toarray(), igl.adjacency_matrix(faces).toarray())


def test_smoothing_averages_neighbours_and_leaves_a_lone_vertex():
    points, faces = np.vstack([np.eye(3), [5, 5, 5]]), np.array([[0, 1, 2]])
    assert np.allclose(smooth(np.array([3, 0, 0, 7]), adjacency(faces, 4), 1), [1, 1, 1, 7])
    assert not vertex_normals(points, faces)[3].any()
