"""Telling a series whose volumes are magnitude and phase in turn, as Philips scanners export."""

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_SIGNED_SHARE = 0.1  # of the voxels; phase about 0 has half, and a magnitude none
_REPEATS = 0.8  # the least correlation between two volumes of one kind
_MOST_VOXELS = 200_000


def _signed(values: Array) -> bool:
    return bool(np.count_nonzero(values < 0) > _SIGNED_SHARE * np.count_nonzero(values))


def _alternates(values: Array) -> bool:
    """Whether volumes are like those two later, and unlike their neighbours."""
    if values.shape[1] < 4 or not np.ptp(values, axis=0).all():
        return False
    r = np.corrcoef(values.T)
    repeats = max(np.median(np.diagonal(r, 2)[first::2]) for first in (0, 1))
    return bool(repeats > _REPEATS and np.median(np.diagonal(r, 1)) < repeats / 2)


def first_magnitude(series: Array, declared: bool) -> int | None:
    """Where every second volume is phase: 0 or 1, the first that is not. Otherwise None.

    Signed phase shows which half it is. Else a series ``declared`` to alternate starts with a
    magnitude.
    """
    if series.shape[3] < 2:
        return None
    values = series.reshape(-1, series.shape[3], order="F")
    values = np.nan_to_num(values[:: 1 + len(values) // _MOST_VOXELS])
    even, odd = _signed(values[:, ::2]), _signed(values[:, 1::2])
    if even != odd:
        return int(even)
    if not declared and _alternates(values):
        raise Unworkable(
            "Its volumes alternate between two kinds of image, such as magnitude and phase.",
            "If the first is a magnitude, name the file under [[interleaved]] in the recipe.",
        )
    return 0 if declared else None
