"""A band-pass pattern on a folded surface, whose wavelength is measured along that surface."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from bids_stereo.core.space import Array
from bids_stereo.simulate.patterns import unit

# With edges this short, the mesh's Laplacian errs in wavelength by about 2%.
EDGES_PER_CYCLE = 7
# Two passes then halve the power at 13% either side of the chosen frequency.
DAMPING = 0.4
PASSES = 2
BIAS_DAMPING = 2.0


class Columns:
    """White noise on a mesh, through a damped resonance of its Laplace-Beltrami operator.

    ``across`` (n,) is a smooth function on the vertices. With a ``bias``, stripes follow its level
    lines, because waves that travel along them are damped more. The resonance does not move.
    """

    def __init__(
        self,
        vertices_mm: Array,
        faces: Array,
        across: Array,
        wavelength_mm: float,
        bias: float,
        rng: np.random.Generator,
    ) -> None:
        used, faces = np.unique(faces, return_inverse=True)
        table, faces = np.column_stack([vertices_mm, across])[used], faces.reshape(-1, 3)
        while _edge_mm(table[:, :3], faces) > wavelength_mm / EDGES_PER_CYCLE:
            table, faces = _split(table, faces)
        mass, stiffness, along = _operators(table[:, :3], faces, table[:, 3])
        resonance = (2 * np.pi / wavelength_mm) ** 2 * sparse.diags_array(mass)
        system = stiffness - resonance + 1j * (DAMPING * resonance + BIAS_DAMPING * bias * along)
        solve = splu(system.tocsc()).solve
        wave = rng.normal(size=(len(mass), 2)) @ [1, 1j] / np.sqrt(mass)
        for _ in range(PASSES):
            wave = solve(mass * wave)
        centred = wave.real - np.average(wave.real, weights=mass)
        self._values = centred / np.sqrt(np.average(centred**2, weights=mass))
        self._tree = KDTree(table[:, :3])

    def at(self, points_mm: Array) -> Array:
        """Values (n,), of mean 0 and variance 1, at points (n, 3) of the surface."""
        distance_mm, vertex = self._tree.query(points_mm, k=3)
        return np.average(self._values[vertex], axis=1, weights=1 / (distance_mm + 1e-6))


def _edge_mm(vertices_mm: Array, faces: Array) -> float:
    edges = vertices_mm[faces] - vertices_mm[np.roll(faces, 1, axis=1)]
    return float(np.linalg.norm(edges, axis=2).mean())


def _split(table: Array, faces: Array) -> tuple[Array, Array]:
    """Cut each triangle in four. The vertices' rows are averaged at the edges' middles."""
    ends = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2), axis=2)
    keys, edge = np.unique(ends @ np.array([len(table), 1]), return_inverse=True)
    middles = (table[keys // len(table)] + table[keys % len(table)]) / 2
    corners = np.hstack([faces, len(table) + edge.reshape(-1, 3)])
    parts = corners[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]]
    return np.vstack([table, middles]), parts.reshape(-1, 3)


def _operators(
    vertices_mm: Array, faces: Array, across: Array
) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
    """Linear finite elements: vertex areas, stiffness, and stiffness along the level lines."""
    opposite = vertices_mm[np.roll(faces, -2, axis=1)] - vertices_mm[np.roll(faces, -1, axis=1)]
    doubled = np.cross(opposite[:, 0], opposite[:, 1])
    area, normal = np.linalg.norm(doubled, axis=1) / 2, unit(doubled)
    gradients = np.cross(normal[:, None], opposite) / (2 * area[:, None, None])
    level = unit(np.cross(normal, np.einsum("fc,fcx->fx", across[faces], gradients)))

    def assemble(slopes: Array) -> sparse.csr_array:
        local = np.einsum("f,fax,fbx->fab", area, slopes, slopes)
        where = np.repeat(faces, 3, axis=1).ravel(), np.tile(faces, 3).ravel()
        return sparse.csr_array((local.ravel(), where))

    mass = np.bincount(faces.ravel(), np.repeat(area / 3, 3))
    return mass, assemble(gradients), assemble(gradients @ level[:, :, None])
