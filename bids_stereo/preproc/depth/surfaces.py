"""Depth along the columns that join matching vertices (Waehnert et al. 2014).

A *fraction* is a share of a column's length. An equivolume *depth* is a share of its volume, when
its area grows linearly from the white surface to the pia.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_stereo.core.cortex import Cortex, DepthModel
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.mesh import adjacency, smooth, vertex_areas
from bids_stereo.preproc.resample import Method, sample

# One vertex's area says as much about the meshing as about the fold.
AREA_SMOOTHINGS = 2


def layer_surfaces(cortex: Cortex, depths: Sequence[float], model: DepthModel) -> Array:
    """The vertices (depths, vertices, 3) of the surfaces at depths from 0 (white) to 1 (pia)."""
    depth = np.asarray(depths, float)[:, None]
    if not ((depth >= 0) & (depth <= 1)).all():
        raise Unworkable(
            f"The depths {depth.ravel().tolist()} do not all lie between 0 and 1.",
            "Give depths from 0, at white matter, to 1, at the pia.",
        )
    pial = pial_shares(cortex, model)
    white = 1 - pial
    # Waehnert's root, rearranged so that it holds for equal areas too.
    divisor = np.sqrt(depth * pial**2 + (1 - depth) * white**2) + white
    fraction = depth / np.where(divisor > 0, divisor, 1)
    return cortex.white_mm + fraction[..., None] * (cortex.pial_mm - cortex.white_mm)


def sample_depths(
    image: Volume,
    cortex: Cortex,
    depths: Sequence[float],
    model: DepthModel,
    method: Method = "linear",
) -> Array:
    """Values (depths, vertices), or (depths, vertices, time).

    They are NaN outside the image and on the medial wall.
    """
    values = sample(image, layer_surfaces(cortex, depths, model), method)
    values[:, ~cortex.has_grey] = np.nan
    return values


def series_by_depth(
    series: Volume, cortex: Cortex, depths: Sequence[float], model: DepthModel
) -> Iterator[Array]:
    """The linear `sample_depths` of a series, one depth (time, vertices) at a time."""
    to_voxels, shape = np.linalg.inv(series.affine), np.array(series.grid.shape)
    for points in layer_surfaces(cortex, depths, model) if depths else ():
        voxels = apply_affine(to_voxels, points)
        near = np.flatnonzero(cortex.has_grey & ((voxels > -1) & (voxels < shape)).all(axis=1))
        # In the order in which the voxels are stored, the samples are read from the cache.
        near = near[np.argsort(np.floor(voxels[near]) @ np.cumprod([1, *shape[:2]]))]
        values = np.full((series.data.shape[3], len(points)), np.nan, np.float32)
        for row, sampled in zip(values, sample(series, points[near]).T, strict=True):
            row[near] = sampled
        yield values


def pial_shares(cortex: Cortex, model: DepthModel) -> Array:
    """Each column's pial area over the sum of its white and pial areas, (vertices,)."""
    shares = np.full(len(cortex.white_mm), 0.5)
    if model == "equidist":
        return shares
    areas = np.column_stack(
        [vertex_areas(points, cortex.faces) for points in (cortex.white_mm, cortex.pial_mm)]
    )
    white, pial = smooth(areas, adjacency(cortex.faces, len(areas)), AREA_SMOOTHINGS).T
    return np.divide(pial, white + pial, out=shares, where=white + pial > 0)


def depth_at(fractions: Array, shares: Array) -> Array:
    """The depth at fractions of the length of columns with these `pial_shares`."""
    return np.clip(fractions * (2 * (1 - shares) + fractions * (2 * shares - 1)), 0, 1)
