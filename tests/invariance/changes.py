"""Changes that must not matter, made with nibabel and not with the package's own reordering."""

from itertools import permutations, product

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from nibabel.orientations import apply_orientation, inv_ornt_aff

from bids_stereo.core.space import PhaseEncoding, Volume

# As nibabel's orientations: row n says where old axis n goes, and whether it is reversed.
STORAGES = [
    tuple(zip(axes, signs, strict=True))
    for axes in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
storages = st.sampled_from(STORAGES[::-1])  # the first example is then no identity
scales = st.sampled_from([1e-3, 1e6]) | st.floats(-3, 6).map(lambda power: 10**power)
dtypes = st.sampled_from([np.int16, np.uint16, np.int32, np.float32, np.float64])
seeds = st.integers(0, 2**32 - 1)


def examples(count):
    """Each example is a whole fit, so a failure is not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])


def stored(image, storage):
    affine = image.affine @ inv_ornt_aff(np.array(storage), image.data.shape[:3])
    return Volume(np.asfortranarray(apply_orientation(image.data, np.array(storage))), affine)


def turned(data, storage):
    return apply_orientation(data, np.array(storage))


def direction_after(direction, storage):
    axis, sign = storage["ijk".index(direction[0])]
    return "ijk"[axis] + "-" * (direction.endswith("-") != (sign < 0))


def encoding_after(encoding, storage):
    return PhaseEncoding(direction_after(encoding.direction, storage), encoding.readout_s)


def counts(image):
    """In whole numbers that every data type holds."""
    return image.like(np.round(image.data * (3000 / image.data.max())).astype(np.float32))


def changed(image, storage, scale):
    return stored(image.like(image.data * np.float32(scale)), storage)


def assert_close(found, expected, within):
    np.testing.assert_allclose(found, expected, rtol=0, atol=within)
