"""A measure's mixed models, Tukey's comparisons and the ANOVA that checks them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bids_stereo.analysis.depth.group_models import ModelSequence, Observations, fit_sequence, tukey
from bids_stereo.analysis.odc.anova import within_anova
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.results import ResultRow, Section
from bids_stereo.steps.depth.group_tables import Study, Table, listed, participants
from bids_stereo.steps.depth.stored import HENDERSON

_METHOD = (
    "Effects of region and of position or disparity were tested by likelihood ratios of nested "
    "linear mixed models (Henderson et al. 2019), fitted by maximum likelihood with statsmodels, "
    "and by repeated-measures ANOVAs with the Greenhouse-Geisser correction. Least-squares means "
    "were compared by Tukey's method."
)
_LIBERAL = (
    "The likelihood ratios follow the paper, and give too small a p where participants differ in "
    "an effect. Trust an effect that the ANOVA or Tukey's comparisons also find."
)
_NOUNS = {"roi": "region", "disparity": "the difference in disparity"}


@dataclass
class _Report:
    about: ResultRow
    subject: str
    rows: list[ResultRow] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def row(self, kind: str, condition: str, value: float, p: float, df: float) -> ResultRow:
        measure = kind.format(self.about.measure)
        return replace(self.about, measure=measure, condition=condition, value=value, p=p, df=df)


def _shared(table: Table, continuous: bool, report: _Report) -> Table:
    """Without the regions and positions of a single participant. Other gaps stay, and are named."""
    if len(participants(table)) < 2:
        return table
    for place in (0,) if continuous else (0, 1):
        owners: dict[str, set[str]] = defaultdict(set)
        for key, members in table.items():
            owners[key[place]].update(members)
        if lone := [name for name, own in owners.items() if len(own) < 2]:
            table = {key: own for key, own in table.items() if key[place] not in lone}
            report.warnings.append(
                f"The mixed models of {report.subject} leave out {listed(lone)}: "
                "each belongs to one participant only."
            )
    return table


def _anova(table: Table, level: str, report: _Report) -> dict[str, float]:
    """By term, the corrected p over the participants who have every cell."""
    regions, conditions = (sorted({key[place] for key in table}) for place in (0, 1))
    cells = [table.get((roi, condition), {}) for roi in regions for condition in conditions]
    whole = [label for label in participants(table) if all(label in own for own in cells)]
    if gaps := [f"sub-{label}" for label in participants(table) if label not in whole]:
        report.warnings.append(
            f"Some regions or positions have no {report.subject} for {listed(gaps)}. The mixed "
            "models use the values that there are; the ANOVA leaves these participants out."
        )
    values = np.array([[own[label] for own in cells] for label in whole])
    try:
        terms = within_anova(values.reshape(-1, len(regions), len(conditions)), ("roi", level))
    except Unworkable as error:
        report.warnings.append(f"The ANOVA of {report.subject} was skipped. {error.problem.cause}")
        return {}
    found = {}
    for name, term in terms.items():
        if term:
            name, own = "interaction" if ":" in name else name, term.corrected
            report.rows.append(
                replace(report.row("F_{}", name, own.f, own.p, own.df), n=len(whole))
            )
            found[name] = own.p
    return found


def _ratios(sequence: ModelSequence, checks: dict[str, float], report: _Report) -> None:
    parts = []
    for term, test in sequence.tests.items():
        report.rows.append(report.row("chi2_{}", term, test.chi2, test.p, test.df))
        check = f"; ANOVA p = {checks[term]:.2g}" if term in checks else ""
        parts.append(
            f"{_NOUNS.get(term, term)}, χ²({test.df}) = {test.chi2:.2f} (p = {test.p:.2g}{check})"
        )
    if parts:
        report.summary.append(
            f"Effects on {report.subject} over {report.about.n} participants: {'; '.join(parts)}."
        )
    if any(test.p < 0.05 <= checks.get(term, 1) for term, test in sequence.tests.items()):
        report.warnings.append(_LIBERAL)
    report.warnings += [
        f"The {_NOUNS.get(term, term).removeprefix('the ')} term of {report.subject} was not "
        f"tested. {reason}"
        for term, reason in sequence.untested.items()
    ]


def _pairs(
    sequence: ModelSequence, factor: str, names: Sequence[str], paper: bool, report: _Report
) -> None:
    noun, kind = f"{_NOUNS.get(factor, factor)}s", "tukey_{}_paper" if paper else "tukey_{}"
    try:
        found = tukey(sequence, factor, paper)
    except Unworkable as error:
        cause = error.problem.cause
        report.warnings.append(f"The {noun} were not compared in {report.subject}. {cause}")
        return
    for own in found:
        name = f"{names[own.higher]} - {names[own.lower]}"
        row = report.row(kind, name, own.difference, own.p, own.df)
        low, high = own.difference - own.half_width, own.difference + own.half_width
        report.rows.append(replace(row, ci_low=low, ci_high=high, null=0))
    if found and not paper:
        apart = listed(f"{names[own.higher]} > {names[own.lower]}" for own in found if own.p < 0.05)
        verdict = apart or f"no two {noun} differ"
        report.summary.append(f"By Tukey's method (p < 0.05) for {report.subject}: {verdict}.")


def _analyse(table: Table, disparities: Table | None, report: _Report) -> None:
    entries = [(key, label, value) for key, own in table.items() for label, value in own.items()]
    if not entries:
        raise Unworkable("No two participants share a region and a position.", "")
    keys, labels, values = zip(*entries, strict=True)
    people, participant = np.unique(labels, return_inverse=True)
    regions, roi = np.unique([key[0] for key in keys], return_inverse=True)
    positions, level = np.unique([key[1] for key in keys], return_inverse=True)
    levels = level if disparities is None else np.array([disparities[k][p] for k, p, _ in entries])
    continuous = disparities is not None
    sequence = fit_sequence(Observations(np.array(values), participant, roi, levels, continuous))
    report.about = replace(report.about, n=len(people))
    _ratios(sequence, _anova(table, "disparity" if continuous else "position", report), report)
    for paper in (False, True):
        _pairs(sequence, "roi", regions.tolist(), paper, report)
    if not continuous:
        _pairs(sequence, "position", positions.tolist(), False, report)


def model_section(
    study: Study, measure: str, table: Table, disparities: Table | None = None
) -> Section:
    """Of d' against ``disparities``, which has every entry of ``table``; or else by position."""
    decoding = disparities is not None
    subject = "d'" if decoding else f"{measure} in depth"
    about = study.row("decoding" if decoding else "iem", measure, None, None)
    report = _Report(about, study.named(subject))
    try:
        _analyse(_shared(table, decoding, report), disparities, report)
    except Unworkable as error:
        cause = error.problem.cause
        report.warnings.append(f"The mixed models of {report.subject} were skipped. {cause}")
    return Section(
        topic="dprime" if decoding else "iem",
        title=f"Mixed models of {report.subject}",
        summary=tuple(report.summary),
        warnings=tuple(dict.fromkeys(report.warnings)),
        methods=(_METHOD,) if report.rows else (),
        references=(HENDERSON,) if report.rows else (),
        rows=tuple(report.rows),
    )
