"""Saying what the recipe's overrides and exclusions touch."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from bids_stereo.core.errors import Problem
from bids_stereo.core.recipe import Exclusion, Override
from bids_stereo.io.plan.index import Index, rule_matches


def _can_apply(rule: Override | Exclusion, relative: PurePosixPath) -> bool:
    has_metadata = relative.name.endswith((".nii", ".nii.gz"))
    return (has_metadata or isinstance(rule, Exclusion)) and rule_matches(rule, relative)


def list_rules(index: Index, label: str) -> list[Problem]:
    """One note for each rule that touches this participant's files, or the top level's."""
    notes = []
    rules: list[Override | Exclusion] = [*index.recipe.override, *index.recipe.exclude]
    for rule in rules:
        count = sum(_can_apply(rule, file.relative) for file in index.all_files(label))
        if not count:
            continue
        action = "excludes"
        if isinstance(rule, Override):
            values = ", ".join(f"{key} = {value!r:.60}" for key, value in rule.metadata.items())
            action = f"sets {values} for"
        cause = f"The recipe {action} {rule.files} ({count} file{'s' * (count > 1)})."
        folder = index.root / f"sub-{label}" if label else index.root
        notes.append(Problem(str(folder), cause, rule.reason))
    return notes


def _walk(root: Path) -> Iterator[PurePosixPath]:
    yield from (PurePosixPath(path.name) for path in root.iterdir())
    for top in [*root.glob("sub-*"), root / "stimuli"]:
        for folder, _, names in os.walk(top):
            relative = PurePosixPath(Path(folder).relative_to(root))
            yield from (relative / name for name in names if not name.startswith("."))


def idle_rules(index: Index) -> list[Problem]:
    """Warn of rules that match nothing, even among the participants who are not selected."""
    rules: list[Override | Exclusion] = [*index.recipe.override, *index.recipe.exclude]
    return [
        Problem(
            str(index.root),
            f"The recipe's rule for {rule.files} matches no file.",
            "Write the glob from the data set's root, such as sub-*/fmap/*_epi.nii.gz.",
        )
        for rule in rules
        if not any(_can_apply(rule, relative) for relative in _walk(index.root))
    ]
