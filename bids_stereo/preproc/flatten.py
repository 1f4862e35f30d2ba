"""Flat patches of cortex, in true mm and as seen from outside.

Each piece is cut open as far as it must be, spread over a disc without a fold (Floater 2003), and
relaxed by SLIM (Rabinovich et al. 2017), whose steps never flip a triangle.

A half-edge ``3 * face + corner`` runs from that corner of the face to the next.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from bids_stereo.core.cortex import Cortex, Patch
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array
from bids_stereo.preproc.mesh import adjacency, area_vectors, smooth, vertex_areas

LEAST_VERTICES = 20
GAP_MM = 3.0
# A hole with a longer rim than this share of the outline makes the piece a ring, which is cut.
LONGEST_HOLE = 0.5
# The RMS logarithm of the scale that a conformal map would need. Half a sphere needs 0.42.
MOST_LOG_SCALE = 0.5
MOST_CUTS = 8
MOST_STEPS = 60
LEAST_GAIN = 0.002
SLIVER = 0.02  # area over the square of the longest edge; 0.43 if equilateral


@dataclass(frozen=True)
class Distortion:
    edges_within_20_percent: float  # the share of edges, against their length on the mid surface
    flipped: int  # triangles that are mirrored, or have no area


def flatten(cortex: Cortex, members: Array) -> Patch:
    """Lay flat the mid-surface triangles whose three vertices are members (vertices,) of a region.

    Separate pieces lie side by side, the largest on the left and each with its long axis along x.
    Pieces of fewer than LEAST_VERTICES vertices are dropped.
    """
    faces = cortex.faces[np.asarray(members, bool)[cortex.faces].all(axis=1)].astype(np.int64)
    faces = faces[(faces != faces[:, [1, 2, 0]]).all(axis=1)]
    mid_mm = cortex.mid_mm.astype(float)
    flats = [
        Patch(used[flat.vertices], flat.faces, flat.xy_mm)
        for used, piece in (_pieces(faces) if len(faces) else [])
        for flat in _flatten_piece(_without_slivers(mid_mm[used], piece), piece)
    ]
    if not flats:
        raise Unworkable(
            f"The region has no connected piece of {LEAST_VERTICES} vertices or more to lay flat.",
            "Give a larger region, and check that it lies on the cortex.",
        )
    vertices, triangles, places = [], [], []
    count, left_mm = 0, 0.0
    for flat in sorted(flats, key=lambda flat: -len(flat.vertices)):
        xy_mm = _upright(flat.xy_mm, mid_mm[flat.vertices])
        xy_mm[:, 0] += left_mm - xy_mm[:, 0].min()
        vertices.append(flat.vertices)
        triangles.append(flat.faces + count)
        places.append(xy_mm)
        count, left_mm = count + len(xy_mm), xy_mm[:, 0].max() + GAP_MM
    return Patch(np.concatenate(vertices), np.concatenate(triangles), np.concatenate(places))


def distortion(cortex: Cortex, patch: Patch) -> Distortion:
    """How well a patch keeps the mid surface's lengths and facing."""
    starts, ends = sparse.triu(adjacency(patch.faces, len(patch.vertices))).nonzero()
    folded, flat = (
        np.linalg.norm(points[starts] - points[ends], axis=1)
        for points in (cortex.mid_mm[patch.vertices], patch.xy_mm)
    )
    kept = np.abs(flat - folded) <= 0.2 * folded
    return Distortion(float(kept.mean()), int((~(_areas(patch.xy_mm, patch.faces) > 0)).sum()))


@dataclass(frozen=True, eq=False)
class _Sheet:
    """A manifold mesh that can be cut."""

    points: Array  # (vertices, 3)
    origins: Array  # (vertices,) each vertex's index before any cut
    faces: Array
    twins: Array  # (half-edges,) the half-edge that runs the other way; -1 on a boundary

    @property
    def starts(self) -> Array:
        return self.faces.ravel()

    @property
    def ends(self) -> Array:
        return self.faces[:, [1, 2, 0]].ravel()

    @property
    def lengths(self) -> Array:
        return np.linalg.norm(self.points[self.ends] - self.points[self.starts], axis=1)

    @property
    def border(self) -> Array:
        return self.starts[self.twins < 0]

    def matrix(self, values: Array) -> sparse.csr_array:
        """A value for each half-edge, at (start, end)."""
        return sparse.csr_array((values, (self.starts, self.ends)), shape=(len(self.points),) * 2)

    def paths(self, sources: Array) -> tuple[Array, Array]:
        """Each vertex's distance from the nearest source, and its next vertex on the way there."""
        graph = self.matrix(self.lengths)
        return csgraph.dijkstra(graph, False, sources, True, min_only=True)[:2]

    def loops(self) -> list[Array]:
        """The half-edges of each boundary in order, the longest boundary first."""
        edges, ends, lengths = np.flatnonzero(self.twins < 0), self.ends, self.lengths
        leaving = dict(zip(self.starts[edges], edges, strict=True))
        loops = []
        while leaving:
            loop = [leaving.popitem()[1]]
            while ends[loop[-1]] in leaving:
                loop.append(leaving.pop(ends[loop[-1]]))
            loops.append(np.array(loop))
        return sorted(loops, key=lambda loop: -lengths[loop].sum())

    def cut(self, tips: Array, onward: Array, edges: Array | None = None) -> "_Sheet":
        """Cut from the vertices ``tips`` along the ways of `paths`, and along further edges."""
        on_way = np.zeros(len(self.points), bool)
        while tips.size:
            on_way[tips] = True
            tips = onward[tips][onward[tips] >= 0]
        chosen = on_way[self.starts] & (onward[self.starts] == self.ends)
        if edges is not None:
            chosen[edges] = True
        twins = np.where(chosen | chosen[self.twins], -1, self.twins)
        sources, faces = _fans(self.faces, twins)
        return _Sheet(self.points[sources], self.origins[sources], faces, twins)


def _twins(faces: Array) -> Array:
    """Pair the half-edges. An edge of more than two triangles stays unpaired."""
    starts, ends, count = faces.ravel(), faces[:, [1, 2, 0]].ravel(), faces.max() + 1
    keys, first, own, times = np.unique(starts * count + ends, True, True, True)
    back = np.minimum(np.searchsorted(keys, ends * count + starts), len(keys) - 1)
    paired = (keys[back] == ends * count + starts) & (times[back] == 1) & (times[own] == 1)
    return np.where(paired, first[back], -1)


def _fans(faces: Array, twins: Array) -> tuple[Array, Array]:
    """Give each fan of joined triangles its own vertex: the old vertex of each, and the faces."""
    inner = np.flatnonzero(twins >= 0)
    across = twins[inner] // 3 * 3 + (twins[inner] + 1) % 3
    joins = sparse.coo_array((np.ones(len(inner)), (inner, across)), shape=(faces.size,) * 2)
    fans = csgraph.connected_components(joins, directed=False)[1].astype(np.int64)
    return faces.ravel()[np.unique(fans, return_index=True)[1]], fans.reshape(-1, 3)


def _pieces(faces: Array) -> list[tuple[Array, Array]]:
    """The vertices and faces of each manifold piece that is not a speck."""
    sources, faces = _fans(faces, _twins(faces))
    labels = csgraph.connected_components(adjacency(faces, len(sources)))[1]
    pieces = []
    for label in np.flatnonzero(np.bincount(labels) >= LEAST_VERTICES):
        used, corners = np.unique(faces[labels[faces[:, 0]] == label], return_inverse=True)
        pieces.append((sources[used], corners.reshape(-1, 3)))
    return pieces


def _without_slivers(points: Array, faces: Array) -> Array:
    """Ease the corners of triangles without area, whose distortion is undefined."""
    points, neighbours = points.copy(), adjacency(faces, len(points))
    for _ in range(20):
        longest = np.linalg.norm(points[faces] - points[faces[:, [1, 2, 0]]], axis=2).max(axis=1)
        areas = np.linalg.norm(area_vectors(points, faces), axis=1)
        corners = np.unique(faces[areas <= SLIVER * np.maximum(longest, 0.01) ** 2])
        if not corners.size:
            break
        points[corners] += 0.2 * (smooth(points, neighbours, 1) - points)[corners]
    return points


def _flatten_piece(points: Array, faces: Array) -> list[Patch]:
    """One patch, or several where a cut that passes a hole parts the piece."""
    sheet = _as_disc(_capped(_Sheet(points, np.arange(len(points)), faces, _twins(faces))))
    for _ in range(MOST_CUTS):
        log_scales = _log_scales(sheet)
        areas = vertex_areas(sheet.points, sheet.faces)
        if np.average(log_scales**2, weights=areas) <= MOST_LOG_SCALE**2:
            break
        sheet = sheet.cut(np.abs(log_scales).argmax(0, keepdims=True), sheet.paths(sheet.border)[1])
    # The caps, which come last, have done their work once the piece lies in the plane.
    start = _on_disc(sheet)
    return [
        Patch(sheet.origins[used], part, _relaxed(sheet.points[used], part, start[used]))
        for used, part in _pieces(sheet.faces[: len(faces)])
    ]


def _capped(sheet: _Sheet) -> _Sheet:
    """Close each hole with a fan of triangles, so that no cut has to lead to it."""
    loops, starts, ends, lengths = sheet.loops(), sheet.starts, sheet.ends, sheet.lengths
    points, faces = [sheet.points], [sheet.faces]
    for loop in loops[1:]:
        if lengths[loop].sum() <= LONGEST_HOLE * lengths[loops[0]].sum():
            centre = np.full(len(loop), len(sheet.points) + len(points) - 1)
            faces.append(np.column_stack([ends[loop], starts[loop], centre]))
            points.append(sheet.points[starts[loop]].mean(axis=0, keepdims=True))
    all_points, all_faces = np.concatenate(points), np.concatenate(faces)
    return _Sheet(all_points, np.arange(len(all_points)), all_faces, _twins(all_faces))


def _as_disc(sheet: _Sheet) -> _Sheet:
    """Slit a closed surface, then cut rings and handles (Erickson and Whittlesey 2005)."""
    if not sheet.border.size:
        pole = sheet.paths(np.array([0]))[0].argmax(0, keepdims=True)
        distances, onward = sheet.paths(pole)
        sheet = sheet.cut(distances.argmax(0, keepdims=True), onward)
    distances, onward = sheet.paths(sheet.border)
    starts, ends = sheet.starts, sheet.ends
    free = (sheet.twins > np.arange(len(starts))) & (onward[starts] != ends)
    edges = np.flatnonzero(free & (onward[ends] != starts))
    # Triangles stay joined across the edges that would make the longest cuts; the rest are cut.
    edges = edges[np.argsort(-(distances[starts] + distances[ends] + sheet.lengths)[edges])]
    pairs = np.column_stack([edges, sheet.twins[edges]]) // 3
    ranks = np.unique(pairs, axis=0, return_index=True)[1]
    # SciPy's spanning tree takes only 32-bit indices.
    linked = tuple(pairs[ranks].T.astype(np.int32))
    joins = sparse.csr_array((ranks + 1.0, linked), shape=(len(sheet.faces),) * 2)
    edges = np.delete(edges, csgraph.minimum_spanning_tree(joins).data.astype(int) - 1)
    return sheet.cut(np.concatenate([starts[edges], ends[edges]]), onward, edges)


def _angles(sheet: _Sheet) -> Array:
    """The angle (triangles, 3) at each corner, kept away from 0 and a half turn."""
    corners = sheet.points[sheet.faces]
    ahead, behind = corners[:, [1, 2, 0]] - corners, corners[:, [2, 0, 1]] - corners
    sines = np.linalg.norm(np.cross(ahead, behind), axis=2)
    return np.clip(np.arctan2(sines, (ahead * behind).sum(axis=2)), 1e-3, np.pi - 1e-3)


def _solve_inside(weights: sparse.csr_array, border: Array, values: Array, load: Array) -> Array:
    """Solve a Laplacian with these weights for a load, keeping the values on the border."""
    inner = np.setdiff1d(np.arange(len(values)), border)
    rows = (sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()[inner]
    solved = values.copy()
    if inner.size:
        factors = splu(rows[:, inner].tocsc())
        solved[inner] = factors.solve(load[inner] - rows[:, border] @ values[border])
    return solved


def _log_scales(sheet: _Sheet) -> Array:
    """The logarithm of the scale, at each vertex, of the conformal map that keeps the border."""
    angles = _angles(sheet)
    weights = sheet.matrix(0.5 / np.tan(angles[:, [2, 0, 1]].ravel()))
    curvature = 2 * np.pi - np.bincount(sheet.starts, angles.ravel())
    return _solve_inside(weights + weights.T, sheet.border, np.zeros(len(curvature)), -curvature)


def _on_disc(sheet: _Sheet) -> Array:
    """Put the border on a circle and each other vertex at a mean of its neighbours."""
    loop, lengths = sheet.loops()[0], np.maximum(sheet.lengths, 1e-6)
    turns = 2 * np.pi * np.cumsum(lengths[loop]) / lengths[loop].sum()
    radius = np.sqrt(vertex_areas(sheet.points, sheet.faces).sum() / np.pi)
    xy = np.zeros((len(sheet.points), 2))
    xy[sheet.ends[loop]] = radius * np.column_stack([np.cos(turns), np.sin(turns)])
    halves = np.tan(_angles(sheet) / 2)
    weights = sheet.matrix(halves.ravel() / lengths)
    weights += sheet.matrix(halves[:, [1, 2, 0]].ravel() / lengths).T
    return _solve_inside(weights, sheet.border, xy, np.zeros_like(xy))


def _relaxed(points: Array, faces: Array, xy: Array) -> Array:
    """Lower the symmetric Dirichlet energy, which is least where lengths are kept."""
    import igl

    if not (_areas(xy, faces) > 0).all():
        raise Unworkable(
            "The region's mesh is too tangled to be laid flat without a fold.",
            "Check the surfaces in this region, or give a smaller region.",
        )
    state = igl.slim_precompute(
        np.asfortranarray(points),
        np.asfortranarray(faces, np.int32),
        np.asfortranarray(xy),
        igl.SYMMETRIC_DIRICHLET,
        np.empty(0, np.int32),
        np.empty((0, 2), order="F"),
        0.0,
    )
    energy = np.inf
    for _ in range(MOST_STEPS):
        xy = np.array(igl.slim_solve(state, 1))
        before, energy = energy, _energy(points, faces, xy)
        if before - energy < LEAST_GAIN * (energy - 4) + 1e-6:
            break
    return xy


def _energy(points: Array, faces: Array, xy: Array) -> float:
    """The mean symmetric Dirichlet energy; 4 if every length is kept."""
    folded, flat = np.linalg.norm(area_vectors(points, faces), axis=1), _areas(xy, faces)
    a, b = points[faces.T[1:]] - points[faces[:, 0]]
    u, v = xy[faces.T[1:]] - xy[faces[:, 0]]
    pairs = ((b * b, u * u), (a * a, v * v), (-2 * a * b, u * v))
    stretch = sum(p.sum(axis=1) * q.sum(axis=1) for p, q in pairs) / 4
    return float(np.average(stretch * (folded**-2 + flat**-2), weights=folded))


def _areas(xy: Array, faces: Array) -> Array:
    """Signed areas in the plane, positive for anticlockwise triangles."""
    return area_vectors(np.pad(xy, ((0, 0), (0, 1))), faces)[:, 2]


def _upright(xy: Array, points: Array) -> Array:
    """Turn the long axis to x, pointing along the world axis that it follows most closely."""
    xy = xy - xy.mean(axis=0)
    long = np.linalg.eigh(xy.T @ xy)[1][:, 1]
    follows = (xy @ long) @ points
    x, y = long if follows[np.abs(follows).argmax()] > 0 else -long
    return xy @ np.array([[x, -y], [y, x]])
