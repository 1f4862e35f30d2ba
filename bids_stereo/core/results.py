"""What steps hand to the results table and the report."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ResultRow:
    """One reported number. None is n/a: the column does not apply, or the row pools over it."""

    analysis: str
    session: str | None = None
    task: str | None = None
    roi: str | None = None
    hemi: str | None = None
    depth: float | None = None
    condition: str | None = None
    measure: str
    value: float | None
    ci_low: float | None = None
    ci_high: float | None = None
    null: float | None = None  # the value that noise alone gives
    p: float | None = None
    n: int | None = None
    df: float | None = None  # only the group table has this column


@dataclass(frozen=True)
class Figure:
    """A picture, by its path from the output folder. With ``before``, the two can be flipped."""

    file: str
    caption: str
    before: str | None = None


@dataclass(frozen=True, kw_only=True)
class Section:
    """One step's part of a report. All of it is plain text, never markup."""

    topic: str  # the chapter: "anatomy", "preprocessing", "quality" or an analysis's name
    title: str
    summary: tuple[str, ...] = ()  # what was found, in sentences
    warnings: tuple[str, ...] = ()  # repeated at the top of the report
    methods: tuple[str, ...] = ()  # sentences of the methods paragraph, for what really ran
    references: tuple[str, ...] = ()  # full citations of the works that ``methods`` names
    figures: tuple[Figure, ...] = ()
    rows: tuple[ResultRow, ...] = ()
