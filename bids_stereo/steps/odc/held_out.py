"""What the steps that hold runs out say about a session's runs and results."""

from collections import Counter
from collections.abc import Mapping, Sequence

from bids_stereo.analysis.odc.folds import make_folds
from bids_stereo.core.results import ResultRow
from bids_stereo.io.names import stem
from bids_stereo.steps.odc.runs import EyeRun

MOST_PANELS = 6
_ALPHA = 0.05


def place_name(roi: str, hemi: str | None) -> str:
    return roi if hemi is None else f"{roi} ({hemi})"


def usable_runs(
    runs: Sequence[EyeRun], has_both: Sequence[bool], what: str
) -> tuple[list[EyeRun], list[str]]:
    """The runs in which both eyes were measured, and warnings about ``what`` they can give."""
    kept = [run for run, own in zip(runs, has_both, strict=True) if own]
    warnings = [
        f"{stem(run.series.entities)} is left out of {what}: its volumes do not cover both eyes."
        for run, own in zip(runs, has_both, strict=True)
        if not own
    ]
    counts = Counter(run.task for run in kept)
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} of {task}" for task, count in sorted(counts.items()))
        warnings.append(
            f"The tasks have unequal numbers of runs ({listed}), so some folds of {what} lack a "
            "task. All runs are used."
        )
    if len(kept) > 1 and (least := 2.0 ** (1 - len(kept))) >= _ALPHA:
        warnings.append(
            f"With only {len(kept)} runs, the p of an eye result in {what} cannot fall below "
            f"{least:.3g}. Six runs are needed for p < {_ALPHA}."
        )
    return kept, warnings


def folds_in_words(tasks: Sequence[str]) -> str:
    folds = make_folds(tasks)
    held = "one run of each task" if len(folds[0]) > 1 else "one run"
    return f"{len(folds)} folds that each held out {held}"


def skipped_in_words(skipped: Mapping[str, Sequence[str]], what: str) -> list[str]:
    """``skipped`` has the places by cause."""
    return [f"There is no {what} in {', '.join(own)}. {why}" for why, own in skipped.items()]


def in_words(row: ResultRow, style: str, unit: str = "") -> str:
    """A row's value with its interval and p; ``style`` is a format such as ".2f"."""
    details = [] if row.p is None else [f"p = {row.p:.2g}"]
    if row.ci_low is not None and row.ci_high is not None:
        details.insert(0, f"95% interval {row.ci_low:{style}} to {row.ci_high:{style}}")
    return f"{row.value:{style}}{unit}" + (f" ({', '.join(details)})" if details else "")
