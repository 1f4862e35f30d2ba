"""From a run's events to the positions of its trials."""

from dataclasses import replace

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.events import Events
from bids_stereo.core.space import Array

Z, X = "position_z", "position_x"


def numbers(events: Events, column: str) -> Array:
    """A column (events,), with NaN for n/a and where there is no such column."""
    values = np.full(len(events), np.nan)
    for place, text in enumerate(events.columns.get(column, ())):
        try:
            values[place] = np.nan if text is None else float(text.replace("\u2212", "-"))
        except ValueError:
            values[place] = np.inf
        if np.isinf(values[place]):
            raise Unworkable(
                f'The {column} column holds "{str(text)[:40]}", which is not a number.',
                "Write scene units with a decimal point and no unit, and n/a for other events.",
            )
    return values


def position_name(value: float) -> str:
    """One spelling for 0.30, +0.3 and 0.30000000000000004."""
    return f"{round(value, 9) + 0.0:g}"


def positions(events: Events, column: str) -> Array:
    """Like ``numbers``, with values that share a name made equal."""
    return np.array([float(position_name(value)) for value in numbers(events, column)])


def with_depths(events: Events) -> Events:
    """The events with each depth in one spelling."""
    names = tuple(None if np.isnan(z) else position_name(z) for z in numbers(events, Z))
    return replace(events, columns={**events.columns, Z: names})
