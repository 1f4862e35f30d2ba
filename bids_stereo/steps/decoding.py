"""Decoding a task's conditions in each region."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_stereo.analysis.decoding.decode import Decoded, decode
from bids_stereo.analysis.glm.trials import Trials
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Decoding
from bids_stereo.core.results import Figure, ResultRow, Section
from bids_stereo.io import names
from bids_stereo.io.names import Entities
from bids_stereo.reports.figures import charts
from bids_stereo.steps.glm import FittedRun, read_trials
from bids_stereo.steps.products import Slab, read_units
from bids_stereo.steps.workspace import Workspace

_LIBSVM = (
    "Chang CC, Lin CJ (2011). LIBSVM: a library for support vector machines. "
    "ACM Transactions on Intelligent Systems and Technology 2:27."
)


def _methods(settings: Decoding, runs: Sequence[Trials]) -> tuple[str, ...]:
    moved = (
        "Where a run's response to all trials plainly came early or late, its trials were moved "
        "to meet it, without using their labels.",
    )
    return (
        "Conditions were decoded from one decorrelated response pattern a trial by a linear "
        f"support vector machine (one against one, C = {settings.c:g}; the formulation of Chang "
        "and Lin 2011), leaving one run out.",
        *(moved if any(run.delay_s for run in runs) else ()),
        f"Up to {settings.voxels} voxels were chosen and standardised in each fold's training "
        "runs, by their response to all trials"
        + (" and their variation between trials." if settings.selection == "both" else "."),
        f"Balanced accuracy was tested against {settings.permutations} permutations of the "
        "trials' labels within runs.",
    )


def _sentence(region: str, result: Decoded) -> str:
    verdict = "can be told apart" if result.p < 0.05 else "are not told apart better than by chance"
    low, high = result.interval
    return (
        f"In region {region}, the {len(result.classes)} conditions {verdict}: accuracy "
        f"{result.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}), where shuffled labels "
        f"give {result.null.mean():.1%}; p = {result.p:.3g}, from {result.confusion.sum()} trials "
        f"in {result.runs} runs and {result.voxels} voxels."
    )


def _cautions(runs: Sequence[Trials], result: Decoded) -> list[str]:
    """What limits the result in every region."""
    cautions = []
    if lost := sorted({name for run in runs for name in run.conditions} - set(result.classes)):
        cautions.append(f"Conditions that do not recur are not decoded: {', '.join(lost)}.")
    if result.runs < len(runs):
        cautions.append(
            f"{len(runs) - result.runs} of {len(runs)} runs are not decoded, because they have "
            "fewer than two conditions that recur."
        )
    if len({run.conditions for run in runs}) == 1:
        cautions.append(
            "The conditions come in the same order in every run, so decoding cannot tell them "
            "from anything else that follows the time in the run, such as adaptation."
        )
    if not all(run.separable for run in runs):
        cautions.append(
            "Some trials coincide or come too fast to be estimated apart, so decoding's p holds "
            "only if their order was random."
        )
    if np.mean(result.null >= 1 - 1e-9) >= 0.05:
        cautions.append(
            "There are so few trials that even a perfect score would not be significant."
        )
    return cautions


def _figures(
    work: Workspace, entities: Entities, desc: str, results: Mapping[str, Decoded]
) -> list[Figure]:
    picture = charts.against_null(
        list(results),
        np.array([result.accuracy for result in results.values()]),
        [result.null for result in results.values()],
        label="Balanced accuracy",
    )
    caption = "Accuracy in each region, beside what shuffled labels give."
    figures = [work.save_figure(entities, desc, picture, caption)]
    labels = names.legal_labels(results)
    for region, result in results.items():
        picture = charts.confusion(result.confusion, result.classes, title=region)
        caption = f"How each condition's held-out trials were classified in region {region}."
        named = {**entities, "label": labels[region]}
        figures.append(work.save_figure(named, f"{desc}Confusion", picture, caption))
    return figures


def accuracy_row(about: ResultRow, result: Decoded) -> ResultRow:
    return replace(
        about,
        value=result.accuracy,
        ci_low=result.interval[0],
        ci_high=result.interval[1],
        null=float(result.null.mean()),
        p=result.p,
        n=int(result.confusion.sum()),
    )


def decoding_section(
    work: Workspace,
    entities: Entities,
    desc: str,
    runs: Sequence[Trials],
    results: Mapping[str, Decoded],
    skipped: Mapping[str, Sequence[str]],
    settings: Decoding,
) -> Section:
    """The words and figures for ``results`` by region; ``skipped`` has regions by cause."""
    notes = [f"Decoding was skipped in {', '.join(own)}. {why}" for why, own in skipped.items()]
    section = Section(topic="decoding", title=f"Decoding in {names.stem(entities)}")
    if not results:
        return replace(section, warnings=tuple(notes))
    return replace(
        section,
        summary=tuple(_sentence(region, result) for region, result in results.items()),
        warnings=(*notes, *_cautions(runs, next(iter(results.values())))),
        methods=_methods(settings, runs),
        references=(_LIBSVM,),
        figures=tuple(_figures(work, entities, desc, results)),
    )


def decode_task(
    work: Workspace,
    *,
    entities: Entities,
    label: str,
    fits: Sequence[FittedRun],
    slab: Slab,
    regions: Mapping[str, Path],
    settings: Decoding,
    seed: int,
) -> None:
    """Decode in each region, or in the whole mask if there is none; say why any is skipped."""
    runs, units = [read_trials(run) for run in fits], read_units(slab, regions)
    results: dict[str, Decoded] = {}
    skipped: dict[str, list[str]] = {}
    for region, members in (units.regions or {"all": np.ones(len(units), bool)}).items():
        try:
            # Every region gets the same permutations, so none depends on which others there are.
            results[region] = decode(runs, members, settings, np.random.default_rng(seed))
        except Unworkable as error:
            skipped.setdefault(str(error), []).append(region)
    about = ResultRow(analysis="decoding", condition="all", measure="accuracy", value=None)
    about = replace(about, session=entities.get("ses"), task=label)
    rows = tuple(accuracy_row(replace(about, roi=roi), found) for roi, found in results.items())
    section = decoding_section(work, entities, "decoding", runs, results, skipped, settings)
    work.report(entities, "decoding", replace(section, rows=rows))
