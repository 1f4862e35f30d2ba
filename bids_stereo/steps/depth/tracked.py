"""Rows and words for how decoded positions follow the true ones."""

from dataclasses import replace

import numpy as np

from bids_stereo.analysis.depth.tracking import Tracking
from bids_stereo.core.results import ResultRow

TEST_METHOD = (
    "Slopes and errors of single trials' positions were tested by permuting one axis among trials "
    "that shared a run and a place on the other axis, against estimates from earlier runs alone."
)


def number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def tracking_rows(about: ResultRow, found: Tracking) -> list[ResultRow]:
    return [
        replace(about, measure=name, value=number(s.value), null=number(s.null), p=number(s.p))
        for name, s in (("slope", found.slope), ("error", found.error))
    ]


def tracking_words(axis: str, found: Tracking) -> str:
    slope, error = found.slope, found.error
    if np.isnan(slope.value):
        return f"{axis} does not vary apart from the other axis within runs, so it is not tested"
    p = f"p = {slope.p:.2g}" if np.isfinite(slope.p) else "too few earlier trials for a test"
    return (
        f"in {axis} the slope is {round(slope.value, 2) + 0:.2f} ({p}) and the error "
        f"{error.value:.2f} ({error.null:.2f} by chance)"
    )
