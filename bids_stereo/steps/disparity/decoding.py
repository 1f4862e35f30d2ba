"""Decoding disparity: near against far, and all levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_stereo.analysis.decoding.decode import Decoded, decode
from bids_stereo.analysis.glm.trials import Trials
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Decoding, Disparity
from bids_stereo.core.results import ResultRow
from bids_stereo.io import names
from bids_stereo.steps.decoding import accuracy_row, decoding_section
from bids_stereo.steps.disparity.sessions import Session, subset_members
from bids_stereo.steps.glm import read_trials
from bids_stereo.steps.products import read_units
from bids_stereo.steps.workspace import Workspace


def near_and_far(run: Trials) -> Trials:
    """The trials by the sign of their disparity; those at 0 are neither."""
    levels = np.array(run.conditions, float)
    kept = np.flatnonzero(levels)
    conditions = tuple("near" if level < 0 else "far" for level in levels[kept])
    patterns = run.patterns if len(kept) == len(levels) else run.patterns[kept]
    return replace(run, conditions=conditions, patterns=patterns)


def _in_order(result: Decoded) -> Decoded:
    """With the levels from near to far, instead of by their spelling."""
    order = np.argsort(np.array(result.classes, float))
    classes = tuple(result.classes[place] for place in order)
    return replace(result, classes=classes, confusion=result.confusion[np.ix_(order, order)])


def decode_disparity(
    work: Workspace, *, session: Session, subsets: Disparity, settings: Decoding, seed: int
) -> None:
    entities, by_level = session.entities, [read_trials(run) for run in session.fits]
    units = read_units(session.slab, session.regions, session.layers)
    problems: list[tuple[str, str, str, Sequence[Trials]]] = [
        ("all", "decodingLevels", "disparity levels", by_level),
        ("near_far", "decodingSign", "near against far", [near_and_far(run) for run in by_level]),
    ]
    for condition, desc, words, runs in problems:
        results: dict[str, Decoded] = {}
        skipped: dict[str, list[str]] = {}
        rows: list[ResultRow] = []
        for subset, members in subset_members(session, units, subsets):
            own = settings
            if not subset.primary:
                fewer = min(settings.permutations, subsets.subset_permutations)
                own = settings.model_copy(update={"permutations": fewer})
            try:
                result = decode(runs, members, own, np.random.default_rng(seed))
            except Unworkable as error:
                if subset.primary:
                    skipped.setdefault(str(error), []).append(subset.roi)
                continue
            row = subset.row("decoding", "accuracy", entities.get("ses"), session.label)
            rows.append(accuracy_row(replace(row, condition=condition), result))
            if subset.primary:
                results[subset.roi] = _in_order(result) if condition == "all" else result
        section = decoding_section(work, entities, desc, runs, results, skipped, settings)
        title = f"Decoding {words} in {names.stem(entities)}"
        work.report(entities, desc, replace(section, title=title, rows=tuple(rows)))
