"""Finding a participant among the outputs of FreeSurfer, sMRIPrep and fMRIPrep."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bids_stereo.core.cortex import HEMISPHERES
from bids_stereo.core.errors import Problem
from bids_stereo.io.images import require_readable
from bids_stereo.io.names import natural_key
from bids_stereo.io.plan.anatomy import plan_anatomy
from bids_stereo.io.plan.index import File, Index, collecting
from bids_stereo.io.plan.layout_faults import closed_folders
from bids_stereo.io.plan.model import AnatomyPlan, GivenHemisphere, SurfaceLabels
from bids_stereo.io.plan.selection import Filters

_PREFIXES = {"L": "lh", "R": "rh"}
_SIDES = {"L": "left", "R": "right"}
_AREAS = ("V1", "V2", "MT")
# FreeSurfer 6 added _exvivo to these names.
_AREA_FILES = ("_exvivo.thresh", ".thresh", "_exvivo", "")
_PATCH_FILES = (".flat.patch.3d", ".patch.3d")
_OCCIPITAL = ("pericalcarine", "cuneus", "lingual", "lateraloccipital")
_NAMING = ("ses", "acq", "ce", "rec", "run", "space", "res", "desc")

Candidates = Mapping[str, tuple[Sequence[Path], Sequence[Path]]]  # by hemisphere: white, pial


@dataclass(frozen=True)
class Derivative:
    """sMRIPrep's anatomical reference, and the files that were made with it."""

    index: Index
    t1w: File
    beside: tuple[File, ...]
    others: tuple[Index, ...] = ()  # the participant in the other folders that were given

    def find(self, ending: str, **entities: str) -> list[Path]:
        """The files that are named as the T1w is, but for these entities and the ending."""
        wanted = {**self.t1w.without("desc"), **entities}
        files = (file for file in self.beside if file.without("mode") == wanted)
        return [file.path for file in files if file.suffix + file.extension == ending]

    def anatomy(self, label: str) -> tuple[AnatomyPlan | None, list[Problem]]:
        this_one = Filters({"t1w": {key: (self.t1w.entities.get(key),) for key in _NAMING}})
        return plan_anatomy(self.index, label, this_one, None, True)

    def surface_files(self) -> Candidates:
        def named(hemi: str, *kinds: str) -> list[Path]:
            return [path for kind in kinds for path in self.find(f"{kind}.surf.gii", hemi=hemi)]

        # Older versions of sMRIPrep kept smoothwm alone: the white surface, lightly smoothed.
        return {h: (named(h, "white", "smoothwm"), named(h, "pial")) for h in HEMISPHERES}

    @property
    def fsnative_to_t1w(self) -> Path | None:
        return next(iter(self.find("xfm.txt", **{"from": "fsnative", "to": "T1w"})), None)

    @property
    def subjects_dirs(self) -> list[Path]:
        """Where fMRIPrep's present layout, and its legacy one, keep FreeSurfer's outputs."""
        root = self.index.root
        return [root / "sourcedata" / "freesurfer", root.parent / "freesurfer"]


@cache
def list_names(folder: Path) -> frozenset[str]:
    """Nothing, for a folder that cannot be read. Kept for one plan, as all participants ask."""
    try:
        return frozenset(path.name for path in folder.iterdir())
    except OSError:
        return frozenset()


def preprocessed_t1ws(index: Index, label: str) -> list[File]:
    """Those in the participant's own world, from any session."""
    return [
        file
        for file in index.images(label, "anat")
        if file.suffix == "T1w"
        and file.entities.get("desc") == "preproc"
        and "space" not in file.entities
    ]


def find_derivative(
    folders: Sequence[Path], raw: Index, label: str, filters: Filters
) -> tuple[Derivative | None, list[Problem]]:
    """The first folder's desc-preproc_T1w. fMRIPrep's legacy layout has it one level down."""
    roots = (folder / inner for folder in folders for inner in ("", "fmriprep", "smriprep"))
    # Overrides repair the raw sidecars; these say what fMRIPrep did.
    recipe = raw.recipe.model_copy(update={"override": ()})
    indexes = [
        Index(root, [label], recipe, derived=True)
        for root in dict.fromkeys(roots)
        if f"sub-{label}" in list_names(root)
    ]
    problems = [problem for index in indexes for problem in closed_folders(index, label)]
    for index in indexes:
        if not (found := preprocessed_t1ws(index, label)):
            continue
        found.sort(key=lambda file: (not filters.keeps("t1w", file), file.session is not None))
        t1w = found[0]
        if len(found) > 1:
            cause = f"This is the first of {len(found)} preprocessed T1w images, and the one used."
            problems.append(t1w.warning(cause, "Select another with --bids-filter-file."))
        beside = (file for file in index.all_files(label) if file.path.parent == t1w.path.parent)
        others = tuple(other for other in indexes if other is not index)
        return Derivative(index, t1w, tuple(beside), others), problems
    cause = f"There is no desc-preproc_T1w of sub-{label} here, so nothing is reused."
    remedy = "Give the folder that holds fMRIPrep's or sMRIPrep's sub-<label> folders."
    problems += [Problem(str(f), cause, remedy) for f in folders if os.access(f, os.R_OK)]
    return None, problems


def find_subject(subjects_dirs: Sequence[Path], label: str, session: str | None) -> list[Path]:
    """FreeSurfer's folders for a participant, the one made from this session's anatomy first."""
    for parent in subjects_dirs:
        present, prefix = list_names(parent), f"sub-{label}_ses-"
        sessions = sorted((name for name in present if name.startswith(prefix)), key=natural_key)
        names = [f"sub-{label}_ses-{session}"] if session else []
        names += [f"sub-{label}", label, *(name for name in sessions if ".long." not in name)]
        folders = (parent / name for name in dict.fromkeys(names) if name in present)
        if found := [folder for folder in folders if folder.is_dir()]:
            return found
    return []


def freesurfer_files(subject: Path) -> Candidates:
    """FreeSurfer 7 makes ?h.pial a link to ?h.pial.T1, and copying may lose the link."""
    surf = subject / "surf"
    return {
        hemi: ([surf / f"{side}.white"], [surf / f"{side}.pial", surf / f"{side}.pial.T1"])
        for hemi, side in _PREFIXES.items()
    }


def first_present(paths: Sequence[Path]) -> Path | None:
    """The first file with content; else a link to content that has yet to be fetched."""
    filled = (path for path in paths if path.is_file() and path.stat().st_size)
    # A link to a neighbour that is missing has lost its file; git-annex's lead to other folders.
    links = (p for p in paths if p.is_symlink() and not p.exists() and p.readlink().parts[1:])
    return next(filled, None) or next(links, None)


def choose_surfaces(
    candidates: Candidates, folder: Path
) -> tuple[dict[str, GivenHemisphere], list[Problem]]:
    """The hemispheres that have both surfaces, and a warning for each that has not."""
    surfaces = {}
    problems: list[Problem] = []
    for hemi, paths in candidates.items():
        white, pial = map(first_present, paths)
        if white and pial:
            surfaces[hemi] = GivenHemisphere(white, pial)
            for path in (white, pial):
                with collecting(problems):
                    require_readable(path)
        else:
            kind = "pial" if white else "white"
            cause = (
                f"The {_SIDES[hemi]} hemisphere's {kind} surface is missing or empty, so that "
                "hemisphere's surfaces are not used."
            )
            problems.append(Problem(str(folder), cause, "Finish or copy the reconstruction."))
    return surfaces, problems


def freesurfer_labels(subject: Path, hemispheres: Sequence[str]) -> tuple[SurfaceLabels, ...]:
    """V1, V2 and MT as FreeSurfer predicts them, or as patches; else the occipital parcels."""
    areas, parcels = [], []
    for hemi in hemispheres:
        stem = f"{subject / 'label' / _PREFIXES[hemi]}."
        cut = f"{subject / 'surf' / _PREFIXES[hemi]}."
        for area in _AREAS:
            labels = [Path(f"{stem}{area}{end}.label") for end in _AREA_FILES]
            patches = [Path(f"{cut}{area}{end}") for end in _PATCH_FILES]
            if file := first_present(labels + patches):
                areas.append(SurfaceLabels(hemi, file, area))
        if file := first_present([Path(f"{stem}aparc.annot")]):
            parcels.append(SurfaceLabels(hemi, file, None, _OCCIPITAL))
    return tuple(areas or parcels)
