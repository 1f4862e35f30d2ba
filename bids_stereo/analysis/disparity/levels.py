"""From a run's events to its disparity levels."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events

COLUMN = "disparity"
LARGEST_DEGREES = 2.0  # studies in arcmin go beyond this; stimuli of more degrees do not fuse
DEGREES_WARNING = (
    f"No disparity is larger than {LARGEST_DEGREES:g}, which looks like degrees. The values are "
    'taken as arcmin, and no tuning width is fitted until the recipe sets disparity.units = "deg" '
    'or "arcmin".'
)
_PER_UNIT = {None: 1.0, "arcmin": 1.0, "deg": 60.0}


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise Unworkable(
            f'The disparity column holds "{text[:40]}", which is not a number.',
            "Write arcmin without a unit, negative for near, and n/a for other events.",
        )
    return value


def with_levels(events: Events, units: str | None) -> Events:
    """The events with each disparity in arcmin and in one spelling, so that 3.0 and +3 are 3."""
    levels = tuple(
        None if text is None else f"{_number(text) * _PER_UNIT[units] + 0.0:g}"
        for text in events.columns[COLUMN]
    )
    return replace(events, columns={**events.columns, COLUMN: levels})


def looks_like_degrees(levels: Collection[float]) -> bool:
    return 0 < max(map(abs, levels), default=0) <= LARGEST_DEGREES


def common_levels(by_run: Sequence[Collection[str]]) -> tuple[list[str], list[int]]:
    """The levels, ascending, and the runs that have them all, which together keep most data.

    So one run that was cut short is left out, instead of taking its missing levels from all.
    """
    sets = [frozenset(levels) for levels in by_run]

    def runs_with(levels: frozenset[str]) -> list[int]:
        return [run for run, own in enumerate(sets) if levels <= own]

    choices = [levels for levels in (*sets, frozenset.intersection(*sets)) if len(levels) > 1]
    if not choices:
        raise Unworkable(
            "No run has more than one disparity level, so levels cannot be compared.",
            "Give two or more levels in each run.",
        )

    def worth(levels: frozenset[str]) -> tuple[bool, int]:
        count = len(runs_with(levels))
        return count > 1, count * (len(levels) - 1)  # cross-validation comes first

    best = max(choices, key=worth)
    return sorted(best, key=float), runs_with(best)
