"""What a family of analyses gives to the calibration, and the counting of its results."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.stats import binom

from bids_stereo.core.errors import Unworkable
from bids_stereo.io.files import write_bytes

ALPHA = 0.05
# A valid test exceeds the limit less often than this: for 200 data sets the limit is 21.
FALSE_ALARM = 0.001

Variant: TypeAlias = Literal["default", "paper"]
Column: TypeAlias = Literal["null", "paper", "weak"]
PValues: TypeAlias = dict[tuple[str, Column], float]


@dataclass(frozen=True)
class Analysis:
    """``run`` takes a data set, and gives a p (or None) for each of ``statistics``."""

    statistics: tuple[str, ...]
    run: Callable[[Any, Variant, np.random.Generator], Sequence[float | None]]
    has_paper_variant: bool = True


@dataclass(frozen=True)
class Suite:
    """``make(seed, weak)`` gives a data set that holds nothing to find, or the ``weak_signal``."""

    name: str
    make: Callable[[int, bool], Any]
    weak_signal: str
    analyses: tuple[Analysis, ...]

    @property
    def statistics(self) -> list[str]:
        return [name for analysis in self.analyses for name in analysis.statistics]


@dataclass(frozen=True)
class Count:
    """Of ``sets`` data sets, ``tested`` gave a p, and in ``found`` it was under ``ALPHA``."""

    found: int
    tested: int
    sets: int

    @classmethod
    def of(cls, results: Sequence[PValues], key: tuple[str, Column]) -> "Count":
        p = np.array([result[key] for result in results if key in result])
        return cls(int(np.sum(p < ALPHA)), int(np.isfinite(p).sum()), len(p))

    @property
    def limit(self) -> int:
        return int(binom.isf(FALSE_ALARM, self.sets, ALPHA))

    def __str__(self) -> str:
        missing = f" ({self.sets - self.tested} without p)" if self.tested < self.sets else ""
        return f"{self.found} of {self.sets}{missing}" if self.sets else "not run"


def _data_set(suite: Suite, seed: int, weak: bool, cache: Path | None) -> Any:
    if cache is None:
        return suite.make(seed, weak)
    file = cache / f"{suite.name}-{'weak' if weak else 'null'}-{seed}.pickle"
    if not file.exists():
        write_bytes(file, pickle.dumps(suite.make(seed, weak)))
    return pickle.loads(file.read_bytes())


def p_values(suite: Suite, cache: Path | None, seed: int, weak: bool) -> PValues:
    """Every statistic's p in one data set; NaN where the analysis declines to give one."""
    data = _data_set(suite, seed, weak, cache)
    found: PValues = {}
    for analysis in suite.analyses:
        columns: list[Column] = ["weak" if weak else "null"]
        if analysis.has_paper_variant and not weak:
            columns.append("paper")
        for column in columns:
            variant: Variant = "paper" if column == "paper" else "default"
            try:
                values = analysis.run(data, variant, np.random.default_rng(seed))
            except Unworkable:
                values = [None] * len(analysis.statistics)
            for name, p in zip(analysis.statistics, values, strict=True):
                found[name, column] = np.nan if p is None else p
    return found
