"""Which earlier outputs and problems a command answers for."""

from pathlib import PurePath

from bids_stereo.io.names import is_anatomical, parse_entities
from bids_stereo.io.plan.model import ParticipantPlan, Selection


def in_scope(selection: Selection, participant: ParticipantPlan, file: str) -> bool:
    """Whether the input or output ``file``, judged by its name, belongs to what was selected."""
    entities = parse_entities(PurePath(file).name)
    if is_anatomical(file):
        return True  # every command builds the anatomy
    if not (selection.tasks or selection.filter_file or selection.anat_only):
        return not selection.sessions or entities.get("ses") in selection.sessions
    runs = [run.series.entities for run in participant.runs]
    runs += [skipped.entities for skipped in participant.skipped]
    return "task" in entities and any(
        all(entities.get(key, label) == label for key, label in run.items())
        and entities.get("ses") == run.get("ses")
        for run in runs
    )
