"""Other programs' segmentations, and what their codes mean."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.errors import StereoError
from bids_stereo.core.space import Array, Volume
from bids_stereo.io.images import read_volume
from bids_stereo.io.names import parse_entities
from bids_stereo.io.text import read_json, read_table

# From FreeSurferColorLUT.txt. Codes from 1000 and from 2000 are parcels of left and right cortex.
_LEFT = (2, 3, 4, 5, 10, 11, 12, 13, 17, 18, 26, 28, 30, 31, *range(1000, 1036))
_RIGHT = (41, 42, 43, 44, 49, 50, 51, 52, 53, 54, 58, 60, 62, 63, *range(2000, 2036))
_HINDBRAIN = (7, 8, 15, 16, 46, 47)
_INTERIOR = (4, 10, 11, 12, 13, 26, 28, 30, 31, 43, 49, 50, 51, 52, 58, 60, 62, 63, 77)
_ASEG_TISSUES = {
    **dict.fromkeys((*_LEFT, *_RIGHT, 8, 47), GREY),
    **dict.fromkeys((2, 7, 16, 28, 41, 46, 60, 77, 78, 79, *range(251, 256)), WHITE),
    **dict.fromkeys((4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72), CSF),
}
_SMRIPREP_TISSUES = {1: GREY, 2: WHITE, 3: CSF}
_TISSUE_NAMES = {
    CSF: "csf|cerebrospinalfluid",
    GREY: "s?gm|cgm|(cortical|subcortical)?gr[ae]y(matter)?",
    WHITE: "wm|white(matter)?",
}
_GIVE_TABLE = "Put a .tsv of the same name beside it, with index and name columns for GM and WM."


@dataclass(frozen=True, eq=False)
class Labelled:
    """A segmentation in our codes. Only FreeSurfer's also tells the parts of the brain."""

    tissues: Volume
    parts: Array | None = None  # 1 and 2 in the cerebrum, 3 in the hindbrain, else 0
    interior: Array | None = None


def read_labelled(path: Path) -> Labelled:
    """Read FreeSurfer's aseg, or a BIDS dseg whose codes are stated. Codes are never guessed."""
    volume = read_volume(path)
    codes = np.nan_to_num(volume.data)
    if (codes != np.round(codes)).any():
        cause = "The segmentation holds values that are not whole numbers."
        raise StereoError(path, cause, "Resample labels by nearest neighbour.")
    is_aseg = "aseg" in (
        path.name if path.suffix == ".mgz" else parse_entities(path.name).get("desc", "")
    )
    meanings = _ASEG_TISSUES if is_aseg else _stated_codes(path)
    tissues = np.zeros(codes.shape, np.uint8)
    for tissue in (CSF, GREY, WHITE):
        tissues[np.isin(codes, [code for code in meanings if meanings[code] == tissue])] = tissue
    if not is_aseg:
        return Labelled(volume.like(tissues))
    parts = np.select([np.isin(codes, part) for part in (_LEFT, _RIGHT, _HINDBRAIN)], [1, 2, 3])
    return Labelled(volume.like(tissues), parts.astype(np.uint8), np.isin(codes, _INTERIOR))


def _stated_codes(path: Path) -> dict[int, int]:
    """From the nearest table that the file inherits, or from the program that made it."""
    own = parse_entities(path.name).items()
    for folder in _up_to_root(path):
        tables = [
            table
            for table in sorted(folder.glob("*dseg.tsv"))
            if parse_entities(table.name).items() <= own and not table.name.startswith(".")
        ]
        if tables:
            return _table_codes(max(tables, key=lambda table: len(table.name)))
        if (folder / "dataset_description.json").is_file():
            made_by = str(read_json(folder / "dataset_description.json").get("GeneratedBy"))
            if re.search("[sf]mriprep", made_by.lower()) and "desc" not in dict(own):
                return _SMRIPREP_TISSUES
    raise StereoError(path, "Nothing says which of its codes is which tissue.", _GIVE_TABLE)


def _up_to_root(path: Path) -> Iterator[Path]:
    for folder in path.parents[:4]:  # anat, session, participant, data set
        yield folder
        if (folder / "dataset_description.json").is_file():
            return


def _table_codes(path: Path) -> dict[int, int]:
    table = read_table(path).folded()
    meanings = {}
    if {"index", "name"} <= set(table.columns):
        for code, name in zip(table.numbers("index"), table.columns["name"], strict=True):
            for tissue, pattern in _TISSUE_NAMES.items():
                if code >= 0 and re.fullmatch(pattern, re.sub("[^a-z]", "", str(name).lower())):
                    meanings[int(code)] = tissue
    if not {GREY, WHITE} <= set(meanings.values()):
        raise StereoError(path, "The table does not name grey and white matter.", _GIVE_TABLE)
    return meanings
