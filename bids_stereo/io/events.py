"""Reading events files."""

import unicodedata
from collections import defaultdict
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.events import Events
from bids_stereo.core.space import Array
from bids_stereo.io.text import Table, plain_number, read_table

_IN_SECONDS = "Give onsets and durations in seconds from the start of the first stored volume."


def _column_names(table: Table) -> dict[str, str]:
    """The file's own spelling of each column, by its name in lower case and without spaces."""
    names: dict[str, str] = {}
    for spelling in table.columns:
        name = "_".join(spelling.lower().replace("-", " ").split())
        if name in names:
            cause = f"The columns {names[name]} and {spelling} have the same name."
            raise StereoError(table.path, cause, "Rename or remove one.")
        names[name] = spelling
    if "duration" not in names:
        remedy = "Add it, in seconds; 0 stands for an impulse."
        raise StereoError(table.path, "There is no column named duration.", remedy)
    return names


def _name_lines(table: Table, rows: Array) -> str:
    lines = [str(table.lines[row]) for row in np.flatnonzero(rows)]
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(lines[:5])}{more}"


def check_units(path: Path, onsets_s: Array, durations_s: Array, run_s: float) -> None:
    """Refuse times that cannot be seconds within a run of ``run_s``."""
    outside = np.count_nonzero((onsets_s >= run_s) | (onsets_s + durations_s < -run_s))
    if 2 * outside >= len(onsets_s):
        suspect = (
            "They look like milliseconds."
            if 10 * run_s < onsets_s.max() < 2000 * run_s and np.ptp(onsets_s) > run_s
            else "They may be in another unit or on another clock, or RepetitionTime is wrong."
        )
        cause = f"{outside} of {len(onsets_s)} onsets lie outside the run's {run_s:g} s. {suspect}"
        raise StereoError(path, cause, _IN_SECONDS)
    # Brief events in ms can be shorter than the run; they show by covering many later events.
    gaps_s, typical_s = np.diff(np.unique(onsets_s)), np.median(durations_s)
    piled_up = gaps_s.size > 0 and typical_s >= max(50, 10 * np.median(gaps_s))
    if piled_up or durations_s.max() > 2 * run_s:
        cause = (
            f"Durations reach {durations_s.max():g} in a run of {run_s:g} s. "
            "They look like milliseconds."
        )
        raise StereoError(path, cause, _IN_SECONDS)


def _text_column(table: Table, name: str, keep: Array) -> tuple[str | None, ...]:
    """Cells as typed, except that numbers get an ASCII minus and a decimal point."""
    cells = (cell for cell, kept in zip(table.columns[name], keep, strict=True) if kept)
    return tuple(cell and (plain_number(cell, table.decimal_comma) or cell) for cell in cells)


def _lookalikes(path: Path, trial_types: tuple[str | None, ...]) -> list[Problem]:
    """Warn of conditions that may be one, typed in two ways."""
    spellings = defaultdict(list)
    for name in dict.fromkeys(filter(None, trial_types)):
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        spellings[folded].append(name)
    return [
        Problem(
            str(path),
            f"The trial types {' and '.join(map(repr, names))} are taken as different conditions.",
            "If they are one, spell them alike.",
        )
        for names in spellings.values()
        if len(names) > 1
    ]


def read_events(path: Path, run_s: float) -> tuple[Events | None, list[Problem]]:
    """The events of a run that lasts ``run_s``, in the file's order, and warnings.

    Column names are put in lower case. A file with a header alone gives None.
    """
    table = read_table(path, key="onset")
    names = _column_names(table)
    if not len(table):
        return None, [Problem(str(path), "The file lists no events.", "Add them to get analyses.")]
    onsets_s, durations_s = table.numbers(names.pop("onset")), table.numbers(names.pop("duration"))
    if (durations_s < 0).any():
        cause = f"The duration is negative on {_name_lines(table, durations_s < 0)}."
        raise StereoError(path, cause, "Give 0 or more seconds.")
    timed = ~np.isnan(onsets_s + durations_s)
    warnings = []
    if not timed.all():
        cause = f"The onset or duration is n/a on {_name_lines(table, ~timed)}"
        remedy = "Give both in seconds; a duration of 0 stands for an impulse."
        if not timed.any():
            raise StereoError(path, f"{cause}, which leaves no event.", remedy)
        warnings.append(Problem(str(path), f"{cause}; those events are left out.", remedy))
    check_units(path, onsets_s[timed], durations_s[timed], run_s)
    late = timed & (onsets_s >= run_s)
    if late.any():
        cause = (
            f"{late.sum()} of {len(table)} events start after the run's end at {run_s:g} s "
            f"and are left out ({_name_lines(table, late)})."
        )
        warnings.append(Problem(str(path), cause, "Check that the file belongs to this run."))
    keep = timed & ~late
    columns = {name: _text_column(table, spelling, keep) for name, spelling in names.items()}
    events = Events(tuple(onsets_s[keep].tolist()), tuple(durations_s[keep].tolist()), columns)
    return events, warnings + _lookalikes(path, columns.get("trial_type", ()))
