"""Deciding which of the given surfaces, segmentations and labels are used."""

from dataclasses import replace
from pathlib import Path

from bids_stereo.core.errors import Problem
from bids_stereo.io.images import require_readable
from bids_stereo.io.plan.atlas import with_atlas
from bids_stereo.io.plan.index import Index, check_3d, collecting
from bids_stereo.io.plan.manual import HandMade, unused
from bids_stereo.io.plan.model import AnatomyPlan, CortexPlan, Selection
from bids_stereo.io.plan.reused import (
    Derivative,
    choose_surfaces,
    find_subject,
    first_present,
    freesurfer_files,
    freesurfer_labels,
)
from bids_stereo.io.surfaces import count_vertices


def _subject(
    selection: Selection, label: str, session: str | None, derivative: Derivative | None
) -> tuple[Path | None, list[Problem]]:
    """The participant's FreeSurfer folder."""
    named = selection.fs_subjects_dir
    usual = [*(derivative.subjects_dirs if derivative else ())]
    usual.append(selection.bids_dir / "derivatives" / "freesurfer")
    found = find_subject([named] if named else usual, label, session)
    if len(found) > 1:
        cause = f"Of {len(found)} FreeSurfer folders of this participant, only this one is used."
        remedy = "To use another, select its session's T1w with --bids-filter-file."
        return found[0], [Problem(str(found[0]), cause, remedy)]
    if not found and named and named.is_dir():
        cause = f"There is no folder sub-{label}, sub-{label}_ses-<label> or {label} here."
        remedy = "Give --fs-subjects-dir the folder that holds the participants' folders."
        return None, [Problem(str(named), cause, remedy)]
    return next(iter(found), None), []


def _reused(
    subject: Path | None, derivative: Derivative | None, prefer_subject: bool
) -> tuple[CortexPlan, list[Problem]]:
    """What other programs made. sMRIPrep's own surfaces already lie in its T1w's world."""
    own, problems = choose_surfaces(freesurfer_files(subject), subject) if subject else ({}, [])
    transform = derivative.fsnative_to_t1w if derivative else None
    votes = derivative.find("dseg.nii.gz") + derivative.find("dseg.nii") if derivative else []
    # With a transform, aseg.mgz lies in another world than the T1w.
    if subject and not transform and (aseg := first_present([subject / "mri" / "aseg.mgz"])):
        votes.append(aseg)
    plan, labelled = CortexPlan(own, transform if own else None, segmentations=tuple(votes)), [*own]
    if derivative and not (own and prefer_subject):
        gifti, faults = choose_surfaces(derivative.surface_files(), derivative.t1w.path.parent)
        if gifti and len(gifti) >= len(own):
            plan, problems = replace(plan, surfaces=gifti, fsnative_to_t1w=None), faults
            # Labels count vertices, so they hold only for the reconstruction that they are from.
            counts = {hemi: count_vertices(files.white) for hemi, files in gifti.items()}
            labelled = [h for h in own if count_vertices(own[h].white) == counts.get(h, -1)]
    if subject:
        plan = replace(plan, freesurfer_labels=freesurfer_labels(subject, labelled))
    return plan, problems


def _with_hand_made(
    plan: CortexPlan, made: HandMade, no_segmenting: str | None
) -> tuple[CortexPlan, list[Problem]]:
    """``no_segmenting`` says why the anatomy is not segmented, if it is not."""
    plan = replace(plan, rim=next(iter(made.rims), None))
    if plan.surfaces:
        no_segmenting = "the given surfaces take the place of the segmentation"
    elif plan.rim:
        no_segmenting = "the rim takes the place of the segmentation"
    if not no_segmenting:
        return replace(plan, corrections=made.corrections), []
    files = (file for own in made.corrections.values() for file in own)
    return replace(plan, segmentations=()), [unused(file, no_segmenting) for file in files]


def _check_files(plan: CortexPlan, has_regions: bool) -> list[Problem]:
    problems: list[Problem] = []
    for file in plan.segmentations:
        with collecting(problems):
            problems += check_3d(file)
    needed = [] if has_regions else [labels.file for labels in plan.freesurfer_labels]
    for file in filter(None, (*needed, plan.fsnative_to_t1w)):
        with collecting(problems):
            require_readable(file)
    return problems


def plan_cortex(
    index: Index,
    label: str,
    selection: Selection,
    anatomy: AnatomyPlan | None,
    derivative: Derivative | None,
    made: HandMade,
    space: str | None,
) -> tuple[CortexPlan, list[Problem]]:
    """``space`` is the template that the runs and the anatomy lie in, if any."""
    session = anatomy.entities.get("ses") if anatomy else None
    subject, problems = _subject(selection, label, session, derivative)
    if subject and (anatomy is None or space):
        reason = f"the runs lie in {space}" if space else "there is no anatomy to check them on"
        remedy = "Give runs in space-T1w." if space else "Add the T1w that they were made from."
        cause = f"FreeSurfer's surfaces are not used: {reason}."
        subject, problems = None, [Problem(str(subject), cause, remedy)]
    plan, faults = _reused(subject, derivative, selection.fs_subjects_dir is not None)
    no_segmenting = None if index.recipe.segmentation.run else "the recipe turns segmentation off"
    plan, idle = _with_hand_made(plan, made, no_segmenting if anatomy else "there is no anatomy")
    will_mesh = anatomy is not None and not plan.surfaces and (plan.rim or not no_segmenting)
    labels = tuple(each for each in made.labels if will_mesh or each.hemi in plan.surfaces)
    idle += [
        unused(each.file, "its hemisphere has no surface", "Give the region as a mask instead.")
        for each in made.labels
        if each not in labels
    ]
    problems += faults + idle + _check_files(plan, bool(made.regions or labels))
    plan, notes = with_atlas(plan, index, subject, derivative)
    return replace(plan, manual_labels=labels), problems + notes
