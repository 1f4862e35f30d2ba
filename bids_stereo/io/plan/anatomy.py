"""Choosing a participant's anatomical image."""

from bids_stereo.core.errors import ExitCode, Problem
from bids_stereo.io.plan.bold_files import space_of
from bids_stereo.io.plan.index import DERIVATIVE_KEYS, Index, check_3d, collecting
from bids_stereo.io.plan.model import AnatomyPlan
from bids_stereo.io.plan.selection import Filters


def plan_anatomy(
    index: Index, label: str, filters: Filters, space: str | None, required: bool
) -> tuple[AnatomyPlan | None, list[Problem]]:
    """The first T1w by name, from any session. ``space`` is the runs' template, if any."""
    images = index.images(label, "anat")
    found = [f for f in images if f.suffix == "T1w" and f.is_magnitude and space_of(f) == space]
    folder = str(index.root / f"sub-{label}")
    if not found:
        cause = f"There is no T1w image{f' in the space {space}' if space else ''}"
        if any(file.suffix in ("UNIT1", "MP2RAGE", "MPRAGE") for file in images):
            cause += " (MP2RAGE images are not read)"
        if required:
            return None, [Problem(folder, f"{cause}.", "Add one under anat/.", ExitCode.MISSING)]
        return None, [Problem(folder, f"{cause}, so results stay in the BOLD's world.", "")]
    problems = []
    kept = [file for file in found if filters.keeps("t1w", file)]
    if not kept:
        cause = "The t1w filter matches no image and is ignored: a filter never drops the anatomy."
        problems.append(Problem(folder, cause, "Correct the filter file."))
    chosen, *others = sorted(kept or found, key=lambda f: f.entities.get("desc") != "preproc")
    if others:
        cause = f"This is the first of {len(others) + 1} T1w images, and the only one used."
        problems.append(chosen.warning(cause, "To use another, select it with --bids-filter-file."))
    with collecting(problems):
        problems += check_3d(chosen.path)
        entities = {**chosen.without("part", "echo", *DERIVATIVE_KEYS), "sub": label}
        return AnatomyPlan(entities, chosen.path), problems
    return None, problems
