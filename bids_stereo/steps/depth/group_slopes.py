"""Bootstraps over participants, and slopes compared between regions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TypeAlias

import numpy as np

from bids_stereo.analysis.stats.bootstrap import RESAMPLINGS, bootstrap_mean, false_discovery_q
from bids_stereo.core.results import ResultRow
from bids_stereo.steps.depth.group_tables import Table, listed

ByRegion: TypeAlias = Mapping[str, Mapping[str, float]]  # then by participant

Q = 0.05
YEKUTIELI = (
    "Benjamini and Yekutieli (2001). The control of the false discovery rate in multiple testing "
    "under dependency. Annals of Statistics 29(4), 1165-1188."
)
METHOD = (
    f"Intervals came from {RESAMPLINGS:,} resamplings of the participants. Slopes were compared "
    "with zero and between regions by two-sided t tests over participants, with control of the "
    "false discovery rate (Benjamini and Yekutieli 2001)."
)


def bootstrapped(
    about: ResultRow, members: Mapping[str, float], seed: int, tested: bool = False
) -> ResultRow:
    own = bootstrap_mean(np.array([members[label] for label in sorted(members)]), seed)
    row = replace(about, value=own.mean, ci_low=own.low, ci_high=own.high, n=own.count)
    return replace(row, null=0, p=own.p, df=own.count - 1 or None) if tested else row


def q_rows(rows: Sequence[ResultRow]) -> list[ResultRow]:
    """For one family of tests, each row's adjusted p as the value of a row of its own."""
    return [
        replace(row, measure=f"{row.measure}_q", value=q, ci_low=None, ci_high=None, null=None)
        for row, q in zip(rows, false_discovery_q([row.p for row in rows]), strict=True)
        if q is not None
    ]


def passed(adjusted: Sequence[ResultRow]) -> list[ResultRow]:
    return [row for row in adjusted if row.value is not None and row.value < Q]


def lines(table: Table, along: Table) -> tuple[ByRegion, ByRegion]:
    """Each participant's slope and intercept, where it has two or more values of ``along``."""
    points = defaultdict(list)
    for key, members in table.items():
        for label, value in members.items():
            points[key[0], label].append((along[key][label], value))
    slopes: dict[str, dict[str, float]] = defaultdict(dict)
    intercepts: dict[str, dict[str, float]] = defaultdict(dict)
    for (roi, label), own in points.items():
        x, y = np.transpose(own)
        if np.ptp(x) > 1e-9 * np.abs(x).max():
            slopes[roi][label], intercepts[roi][label] = np.polyfit(x, y, 1).tolist()
    return dict(slopes), dict(intercepts)


def _differences(about: ResultRow, slopes: ByRegion, seed: int) -> list[ResultRow]:
    """Each pair of regions within the participants who have both, the steeper first."""
    rows, prefix = [], f"{about.condition}: " if about.condition else ""
    for one, other in combinations(slopes, 2):
        own = {
            key: at - slopes[other][key] for key, at in slopes[one].items() if key in slopes[other]
        }
        if len(own) > 1:
            sign = -1 if sum(own.values()) < 0 else 1
            name = prefix + " - ".join((one, other)[::sign])
            row = replace(about, measure=f"{about.measure}_difference", condition=name)
            rows.append(bootstrapped(row, {key: sign * at for key, at in own.items()}, seed, True))
    return rows


def _tail_p(members: Mapping[str, float], seed: int) -> float | None:
    return bootstrap_mean(np.array([members[label] for label in sorted(members)]), seed).tail_p


def slope_rows(
    about: ResultRow, slopes: ByRegion, subject: str, seed: int
) -> tuple[list[ResultRow], list[str]]:
    """The regions' slopes first, then their differences and the adjusted p; and the findings."""
    mean = replace(about, measure=f"{about.measure}_bootstrap")
    means = [bootstrapped(replace(mean, roi=roi), own, seed, True) for roi, own in slopes.items()]
    pairs = _differences(about, slopes, seed)
    means_q, pairs_q = q_rows(means), q_rows(pairs)
    found, summary = {row.roi for row in passed(means_q)}, []
    if means_q:
        where = listed((f"{row.roi} ({row.value:.2g})" for row in means if row.roi in found), 12)
        summary.append(f"{subject} differs from zero (q < {Q}) in {where or 'no region'}.")
    if pairs_q:
        names = (
            (row.condition or "").removeprefix(f"{about.condition}: ") for row in passed(pairs_q)
        )
        apart = listed(name.replace(" - ", " > ") for name in names)
        summary.append(f"Between regions (q < {Q}): {apart or 'no two slopes differ'}.")
    paper = [
        replace(row, measure=f"{row.measure}_paper", p=_tail_p(own, seed), df=None)
        for row, own in zip(means, slopes.values(), strict=True)
    ]
    return [*means, *pairs, *means_q, *pairs_q, *paper, *q_rows(paper)], summary
