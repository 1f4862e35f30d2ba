"""Give a mask the topology of a ball, cutting or plugging each handle, whichever changes less.

A region that grows by simple points only (Bertrand and Malandain 1994) keeps its topology. Grown
from within, it leaves a cut across each handle; grown from without, a plug in each hole
(Kriegeskorte and Goebel 2001). Objects are 6-connected and the background is 26-connected.
"""

import numpy as np
from numba import njit
from scipy import ndimage

from bids_stereo.core.space import Array

COST_LIMITS = (0.5, 2.0, 8.0, 40.0, 400.0)  # in voxels that are certainly of the other class
LEVELS = 64
DEEPEST_VOXELS = 6.0

_CUBE = np.argwhere(np.ones((3, 3, 3))) - 1
_BITS = 1 << np.arange(27)
_STEPS = np.abs(_CUBE).sum(axis=1)
_FACES, _EIGHTEEN, _ALL = (int(_BITS[(_STEPS > 0) & (n >= _STEPS)].sum()) for n in (1, 2, 3))
_NOT_FIRST_Z, _NOT_LAST_Z = (int(_BITS[_CUBE[:, 2] != end].sum()) for end in (-1, 1))
_NOT_FIRST_Y, _NOT_LAST_Y = (int(_BITS[_CUBE[:, 1] != end].sum()) for end in (-1, 1))


def largest_piece(mask: Array) -> Array:
    """The largest 6-connected piece of a mask that is not empty, with its cavities filled."""
    pieces, _ = ndimage.label(mask)
    piece = pieces == 1 + np.bincount(pieces[mask])[1:].argmax()
    around, _ = ndimage.label(~piece, np.ones((3, 3, 3)))
    return around != around[0, 0, 0]


def as_ball(mask: Array, certainty: Array) -> Array:
    """The nearest mask without handles, cavities or islands.

    ``certainty`` is the cost of changing each voxel: 0 if its class is a toss-up, 1 if it is
    clear, and more to protect it. The mask must stay two voxels clear of the array's faces.
    """
    mask = largest_piece(mask)
    depth = ndimage.distance_transform_cdt(mask) + ndimage.distance_transform_cdt(~mask)
    # Deep and certain voxels are taken first, so that fronts meet where the mask is weakest.
    strength = np.minimum(depth - 1 + 2 * certainty, DEEPEST_VOXELS) / DEEPEST_VOXELS
    order = (strength * (LEVELS - 1)).astype(np.uint8)
    for limit in COST_LIMITS:
        for inward in (False, True):
            defects = _defects(mask, order, inward)
            if not defects.any():
                return mask
            pieces, _ = ndimage.label(defects, np.ones((3, 3, 3)))
            costs = np.bincount(pieces[defects], certainty[defects])
            mask[defects] ^= costs[pieces[defects]] <= limit
            mask = largest_piece(mask)
    return mask | _defects(mask, order, inward=True)


def _defects(mask: Array, order: Array, inward: bool) -> Array:
    """The plugs (``inward``) or the cuts that would remove all handles."""
    taken = np.zeros(mask.shape, bool)
    if inward:
        taken[...] = True
        taken[1:-1, 1:-1, 1:-1] = False
        free = ~mask & ~taken
        first = free.copy()
        first[2:-2, 2:-2, 2:-2] = False
    else:
        taken.flat[np.where(mask, order + 1, 0).argmax()] = True
        free = mask & ~taken
        first = free & ndimage.binary_dilation(taken)
    offsets = _CUBE @ np.array([mask.shape[1] * mask.shape[2], mask.shape[2], 1])
    left = free.flatten()
    _grow(taken.flatten(), left, order.ravel(), np.flatnonzero(first), offsets, inward)
    return left.reshape(mask.shape)


@njit(cache=True)
def _grow(
    taken: Array, free: Array, order: Array, first: Array, offsets: Array, inward: bool
) -> None:
    """Move simple points from ``free`` to ``taken``, highest ``order`` first, then oldest first."""
    size = len(taken)
    # One linked queue for each level; entry size + level is its head.
    following = np.full(size + LEVELS, -1, np.int32)
    last = np.arange(size, size + LEVELS)
    waiting = np.zeros(size, np.bool_)
    for voxel in first:
        following[last[order[voxel]]] = voxel
        last[order[voxel]], waiting[voxel] = voxel, True
    level = LEVELS - 1
    while level >= 0:
        voxel = following[size + level]
        if voxel < 0:
            last[level] = size + level
            level -= 1
            continue
        following[size + level], following[voxel], waiting[voxel] = following[voxel], -1, False
        if last[level] == voxel:
            last[level] = size + level
        around = 0
        for bit in range(27):
            around |= taken[voxel + offsets[bit]] << bit
        if not _is_simple(_ALL & (~around if inward else around)):
            continue
        taken[voxel], free[voxel] = True, False
        for offset in offsets:
            other = voxel + offset
            if free[other] and not waiting[other]:
                following[last[order[other]]] = other
                last[order[other]], waiting[other] = other, True
                level = max(level, order[other])


@njit(cache=True)
def _is_simple(inside: int) -> bool:
    """Whether a voxel can change class, given a bit for each neighbour in the object."""
    faces, outside = inside & _FACES, _ALL & ~inside
    if faces == 0 or outside == 0:
        return False
    if _flood(faces & -faces, inside & _EIGHTEEN, False) & faces != faces:
        return False
    return _flood(outside & -outside, outside, True) == outside


@njit(cache=True)
def _flood(reached: int, within: int, diagonally: bool) -> int:
    """The piece of a 3 x 3 x 3 cube of bits that holds ``reached``."""
    while True:
        grown = reached | (reached & _NOT_LAST_Z) << 1 | (reached & _NOT_FIRST_Z) >> 1
        source = grown if diagonally else reached
        grown |= (source & _NOT_LAST_Y) << 3 | (source & _NOT_FIRST_Y) >> 3
        source = grown if diagonally else reached
        grown = (grown | source << 9 | source >> 9) & within
        if grown == reached:
            return reached
        reached = grown
