"""Participants' ocular dominance rows as complete tables for the group models."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bids_stereo.analysis.stats.group import summarize
from bids_stereo.core.results import ResultRow
from bids_stereo.core.space import Array
from bids_stereo.steps.group import Group

ANALYSIS = "odc"
Rows: TypeAlias = list[tuple[str, ResultRow]]  # each with its participant's label


class Place(NamedTuple):
    roi: str | None
    hemi: str | None

    def __str__(self) -> str:
        side = {"L": "left", "R": "right"}.get(self.hemi or "", self.hemi)
        return " ".join(filter(None, (side, self.roi))) or "the unnamed region"


@dataclass(frozen=True, eq=False)
class Table:
    """Values (participants, *levels) with no missing cell."""

    values: Array
    levels: list[list[Any]]
    left_out: list[str]

    def warnings(self, name: str) -> tuple[str, ...]:
        gone = ", ".join(self.left_out)
        return (f"{name} leaves out {gone}, for missing values.",) if gone else ()


def own_rows(group: Group, measure: str) -> Rows:
    """One row a participant and cell, over sessions. A cell that is n/a throughout stays so."""
    found = []
    for label, table in sorted(group.tables.items()):
        rows = [
            row if row.depth is None else replace(row, depth=round(row.depth, 3))
            for row in table
            if (row.analysis, row.measure) == (ANALYSIS, measure)
        ]
        pooled = [row for row in summarize({label: rows}) if row.session is None]
        found += [(label, row) for row in pooled + [row for row in rows if row.value is None]]
    return found


def by_place(rows: Rows) -> dict[Place, Rows]:
    places = defaultdict(list)
    for label, row in rows:
        places[Place(row.roi, row.hemi)].append((label, row))
    return dict(sorted(places.items(), key=lambda item: (item[0].roi or "", item[0].hemi or "")))


def complete_table(rows: Rows, columns: Sequence[str], participants: Sequence[str]) -> Table:
    """By the rows' ``columns``, averaged over any others.

    A level goes if half or more of those with results lack it; then whoever lacks a cell goes.
    """
    cells: dict[tuple[Any, ...], list[float]] = defaultdict(list)
    for label, row in rows:
        key = (label, *(getattr(row, column) for column in columns))
        cells[key] += [] if row.value is None else [row.value]
    labels = [sorted({key[axis] for key in cells}, key=str) for axis in range(len(columns) + 1)]
    labels[0] = sorted(participants)
    values = np.full([len(own) for own in labels], np.nan)
    for key, found in cells.items():
        if found:
            place = tuple(own.index(level) for own, level in zip(labels, key, strict=True))
            values[place] = np.mean(found)
    present = np.isfinite(values).reshape(len(values), -1).any(axis=1).sum()
    left_out = []
    for axis, column in enumerate(columns, start=1):
        others = tuple(k for k in range(1, values.ndim) if k != axis)
        keep = np.isfinite(values).any(axis=others).sum(axis=0) > present / 2
        if keep.any():
            left_out += [f"{column} {labels[axis][k]}" for k in np.flatnonzero(~keep)]
            labels[axis] = [labels[axis][k] for k in np.flatnonzero(keep)]
            values = values.compress(keep, axis)
    whole = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    left_out += [f"sub-{labels[0][k]}" for k in np.flatnonzero(~whole)]
    return Table(values[whole], labels[1:], left_out)
