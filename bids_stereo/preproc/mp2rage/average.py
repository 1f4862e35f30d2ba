"""Averaging repeated anatomical scans on the grid of the first."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.mp2rage.morphology import thinned
from bids_stereo.preproc.register import Registration, register
from bids_stereo.preproc.resample import sample

FIT_MM = 0.9
LEAST_CORRELATION = 0.7


def match(reference: Volume, repeat: Volume) -> tuple[Registration, float]:
    """The rigid fit of a repeat, and the factor that gives it the reference's brightness.

    Raises Unworkable if the fit is in doubt or the contrasts are unlike.
    """
    fixed, moving = (
        thinned(image.like(ndimage.gaussian_filter(image.data, 0.5)), FIT_MM)
        for image in (reference, repeat)
    )
    fit = register(fixed, moving, same_contrast=True)
    if fit.doubts:
        raise Unworkable(f"Its registration is in doubt. {' '.join(fit.doubts)}", "")
    coarse = thinned(fixed, 2.0)
    head = ndimage.binary_erosion(head_mask(coarse))
    ours = coarse.data[head]
    theirs = sample(moving, coarse.grid.moved(fit.fixed_to_moving).points(head))
    ours, theirs = ours[theirs > 0], theirs[theirs > 0]
    correlation = np.corrcoef(ours, theirs)[0, 1] if ours.size > 2 else 0.0
    if not correlation >= LEAST_CORRELATION:
        raise Unworkable(f"Its contrast is unlike the first scan's (r = {correlation:.2f}).", "")
    return fit, float(np.median(ours) / np.median(theirs))


def find_world(ours: Volume, theirs: Volume) -> Registration:
    """The rigid fit from another program's T1w, which may be masked or defaced, to ours.

    Raises Unworkable if the fit is in doubt.
    """

    def prepared(image: Volume, blank: float) -> Volume:
        smooth = ndimage.gaussian_filter(np.nan_to_num(image.data), 0.5)
        return thinned(image.like(np.where(image.data == 0, blank, smooth)), FIT_MM)

    # The edge of their mask is no edge in our image.
    fit = register(prepared(theirs, np.nan), prepared(ours, 0), same_contrast=True)
    if fit.doubts:
        raise Unworkable(f"Its registration is in doubt. {' '.join(fit.doubts)}", "")
    return fit


class Mean:
    """A running mean of images, in which NaN does not count. It takes over the first array."""

    def __init__(self, first: Array) -> None:
        self.data = first
        self._count = np.isfinite(first).astype(np.uint8)

    def add(self, image: Array) -> None:
        measured = np.isfinite(image)
        np.copyto(self.data, image, where=self._count == 0)
        self._count += measured
        np.add(
            self.data, (image - self.data) / np.maximum(self._count, 1), self.data, where=measured
        )
