"""Confounds that an early fMRIPrep wrote, under the names that recipes ask for."""

from collections.abc import Mapping
from pathlib import Path

from bids_stereo.io.text import read_numbers, write_table
from bids_stereo.steps.workspace import Workspace


def name_confounds(work: Workspace, *, file: Path, aliases: Mapping[str, str]) -> Path:
    """A copy of the table that also has each of the old columns under its present name."""
    given = read_numbers(file)
    columns = given | {name: given[old] for name, old in aliases.items()}
    rows = zip(*columns.values(), strict=True)
    return write_table(work.scratch("confounds.tsv"), list(columns), rows)
