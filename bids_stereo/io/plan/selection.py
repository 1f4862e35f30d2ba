"""Which participants and files the user asked for."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.io.names import natural_key
from bids_stereo.io.plan.index import File, same_label
from bids_stereo.io.plan.model import Selection
from bids_stereo.io.text import read_json, read_table

# fMRIPrep's queries. Those for images that are not used here are accepted and have no effect.
_QUERIES = ("bold", "t1w", "fmap", "sbref", "t2w", "flair", "roi", "pet", "asl", "dwi")
_SHORT_KEYS = {  # pybids' names of entities
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_KEYS = (
    *_SHORT_KEYS,
    *_SHORT_KEYS.values(),
    *("task", "run", "echo", "flip", "inv", "mt", "part", "chunk", "space", "cohort", "res"),
    *("den", "desc", "datatype", "suffix", "extension"),
)


def _accepts(key: str, wanted: str | None, label: str | None) -> bool:
    if wanted is None or wanted.startswith("<Query.NONE"):
        return label is None
    if wanted == "*" or wanted.startswith(("<Query.ANY", "<Query.REQUIRED")):
        return label is not None
    if key == "extension":
        wanted = "." + wanted.lstrip(".")
    optional = wanted.startswith("<Query.OPTIONAL")
    return optional or same_label(key, wanted.removeprefix(f"{key}-"), label)


@dataclass(frozen=True)
class Filters:
    """A filter file: for each kind of image and each entity, the labels to accept."""

    queries: Mapping[str, Mapping[str, tuple[str | None, ...]]]

    def keeps(self, query: str, file: File) -> bool:
        labels = {
            **file.entities,
            "datatype": file.datatype,
            "suffix": file.suffix,
            "extension": file.extension,
        }
        return all(
            any(_accepts(key, wanted, labels.get(key)) for wanted in choices)
            for key, choices in self.queries.get(query, {}).items()
        )


def _legal_key(path: Path, key: str, legal: Collection[str]) -> str:
    folded = key.strip().lower()
    if folded not in legal:
        nearest = get_close_matches(folded, legal, n=1, cutoff=0)[0]
        cause = f"The key {key} is unknown; the nearest legal key is {nearest}."
        raise StereoError(path, cause, "Correct the filter file.")
    return _SHORT_KEYS.get(folded, folded)


def _choices(path: Path, key: str, value: Any) -> tuple[str | None, ...]:
    items = value if isinstance(value, list) else [value]
    items = [int(item) if type(item) is float and item.is_integer() else item for item in items]
    if not all(item is None or type(item) in (str, int) for item in items):
        cause = f"The value of {key}, {value!r:.40}, is not a label."
        raise StereoError(path, cause, 'Give a label, null, "*" or a list of these.')
    return tuple(None if item is None else str(item).strip() for item in items)


def read_filters(path: Path | None) -> Filters:
    """Read a filter file in fMRIPrep's form: null means absent and "*" means present."""
    if path is None:
        return Filters({})
    queries = {}
    for query, entities in read_json(path).items():
        name = _legal_key(path, query, _QUERIES)
        if not isinstance(entities, dict):
            cause = f"The value of {query} is not an object."
            raise StereoError(path, cause, 'Write it as {"bold": {"session": "01"}}.')
        queries[name] = {
            _legal_key(path, key, _KEYS): _choices(path, key, value)
            for key, value in entities.items()
        }
    return Filters(queries)


def require_labels(root: Path, kind: str, wanted: Iterable[str], found: Collection[str]) -> None:
    """Name every wanted label that is not among those found."""
    if unknown := [label for label in wanted if label not in found]:
        known = sorted(found, key=natural_key)
        listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
        remedy = f"Choose from: {listed}." if known else f"There is no {kind}; drop the option."
        cause = f"No {kind} has the label {', '.join(unknown)}."
        raise StereoError(root, cause, remedy, ExitCode.NO_MATCH)


def _not_bids(root: Path, cause: str, remedy: str) -> StereoError:
    return StereoError(root, f"This is not a BIDS data set: {cause}.", remedy, ExitCode.NOT_BIDS)


def find_participants(selection: Selection) -> list[str]:
    """The selected participants' labels, after checking that the folder is a BIDS data set."""
    root = selection.bids_dir
    give_root = "Give the folder that holds dataset_description.json and the sub-<label> folders."
    try:
        entries = [entry for entry in root.iterdir() if not entry.name.startswith(".")]
    except OSError as error:
        raise _not_bids(root, f"it cannot be listed ({error.strerror})", give_root) from error
    if not entries:
        raise _not_bids(root, "the folder is empty", "In a container, check that it is mounted.")
    labels = {e.name[4:] for e in entries if e.name.startswith("sub-") and e.is_dir()}
    if not labels:
        raise _not_bids(root, "it has no sub-<label> folder", give_root)
    if selection.validate and root / "dataset_description.json" not in entries:
        remedy = "Add it, or pass --skip-bids-validation."
        raise _not_bids(root, "it has no dataset_description.json", remedy)
    require_labels(root, "participant", selection.participants, labels)
    return sorted(set(selection.participants) or labels, key=natural_key)


def read_participants(path: Path) -> list[str]:
    """The labels in a participants.tsv, which may be typed with or without sub-."""
    cells = read_table(path, "participant_id").folded().columns["participant_id"]
    return [cell[4:] if cell.lower().startswith("sub-") else cell for cell in cells if cell]


def _absent_participants(root: Path) -> list[Problem]:
    """Nothing depends on participants.tsv, so its faults are warnings."""
    path = root / "participants.tsv"
    if not path.is_file():
        return []
    try:
        listed = read_participants(path)
    except StereoError as error:
        return [Problem(str(path), f"{error.problem.cause} It is not used.", error.problem.remedy)]
    # A spreadsheet drops leading zeros.
    present = {folder.name[4:].lower().lstrip("0") for folder in root.glob("sub-*/")}
    absent = [label for label in dict.fromkeys(listed) if label.lower().lstrip("0") not in present]
    if not absent:
        return []
    named = ", ".join(f"sub-{label:.40}" for label in absent[:5])
    more = f" and {len(absent) - 5} more" if len(absent) > 5 else ""
    cause = f"There is no folder for {named}{more}."
    return [Problem(str(path), cause, "If they should be analysed, add their data.")]


def check_description(selection: Selection) -> list[Problem]:
    """Check the top-level files; participants.tsv only where all participants are selected."""
    path = selection.bids_dir / "dataset_description.json"
    if not selection.validate:
        return []
    try:
        description = read_json(path)
    except StereoError as error:
        return [error.problem]
    missing = [key for key in ("Name", "BIDSVersion") if key not in description]
    problems = [Problem(str(path), f"The key {key} is missing.", "Add it.") for key in missing]
    return problems if selection.participants else problems + _absent_participants(path.parent)
