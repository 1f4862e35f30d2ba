"""Where one session's world lies in another's."""

from typing import NamedTuple

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.register import register
from bids_stereo.steps.products import Slab


class SessionMove(NamedTuple):
    first_to_second: Array
    methods: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def move_between(first: Slab, second: Slab) -> SessionMove:
    """An anatomy gives both one world. Without one, their mean images are registered."""
    if first.space or first.background == second.background:
        return SessionMove(np.eye(4))
    try:
        images = read_volume(first.background), read_volume(second.background)
        fit = register(*images, same_contrast=True)
    except Unworkable as error:
        doubts = str(error)
    else:
        doubts = " ".join(fit.doubts)
        if fit.found:
            done = (
                "Without anatomy, the two sessions' mean images were first registered rigidly, "
                f"which moved the tissue by {fit.moved_mm:.1f} mm."
            )
            warnings = (f"The sessions' registration is rough. {doubts}",) if doubts else ()
            return SessionMove(fit.fixed_to_moving, (done,), warnings)
    warning = (
        "There is no anatomy and the sessions' mean images could not be registered, so they are "
        f"compared where their headers place them. {doubts}"
    )
    return SessionMove(np.eye(4), warnings=(warning,))
