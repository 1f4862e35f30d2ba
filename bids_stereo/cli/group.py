"""The group level."""

import sys
from argparse import Namespace
from collections.abc import Sequence

from bids_stereo.cli import terminal
from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.steps.group import GroupSelection, write_group
from bids_stereo.workflows.analyses import ANALYSES, OUTLINE


def run_group(options: Namespace) -> Sequence[Problem]:
    if options.dry_run or options.bids_filter_file:
        flag = "--dry-run" if options.dry_run else "--bids-filter-file"
        cause = "This option belongs to the participant level."
        raise StereoError(flag, cause, "Leave it out of the group command.", ExitCode.USAGE)
    page, path = write_group(
        options.out_dir,
        GroupSelection(options.participant_label, options.session_label, options.task_id),
        [statistics for analysis in ANALYSES for statistics in analysis.group],
        OUTLINE,
        command=options.typed,
        seed=options.random_seed,
    )
    terminal.show_warnings(page.notes)
    print(f"Included: {page.facts['Included']}", file=sys.stderr)
    print(path)
    return ()
