"""Finding the spherical registrations, and checking the atlas that the recipe names."""

import re
from dataclasses import replace
from pathlib import Path

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.recipe import Atlas
from bids_stereo.io.atlases import AREAS, SIDES, group_by_area, read_atlas
from bids_stereo.io.images import require_readable
from bids_stereo.io.plan.index import Index, collecting
from bids_stereo.io.plan.model import AtlasPlan, CortexPlan
from bids_stereo.io.plan.reused import Derivative, first_present

_NEEDED = (
    "Give FreeSurfer's surfaces with surf/?h.sphere.reg (--fs-subjects-dir), or sMRIPrep's with "
    "its desc-reg_sphere.surf.gii (--derivatives)."
)


def _freesurfer_file(subject: Path, hemi: str, name: str) -> Path:
    return subject / "surf" / f"{hemi.lower()}h.{name}"


def _sphere(white: Path, hemi: str, derivative: Derivative | None) -> Path | None:
    """The registration that was made with these very surfaces."""
    if white.suffix != ".gii" or derivative is None:
        return first_present([_freesurfer_file(white.parents[1], hemi, "sphere.reg")])
    # Older versions of sMRIPrep name no space; a sphere in space-fsLR is of no use here.
    named = derivative.find("sphere.surf.gii", hemi=hemi, space="fsaverage", desc="reg")
    return first_present(named + derivative.find("sphere.surf.gii", hemi=hemi, desc="reg"))


def _check_side(path: Path, hemi: str) -> None:
    other = "R" if hemi == "L" else "L"
    if re.search(rf"(^|[._])({other.lower()}h|hemi-{other})[._]", path.name):
        cause = (
            f"The recipe gives this file as the {SIDES[hemi]} atlas, but its name says otherwise."
        )
        raise StereoError(path, cause, "Correct left and right under [atlas].")


def _named_atlas(settings: Atlas, root: Path) -> tuple[AtlasPlan | None, list[Problem]]:
    named = {"L": settings.left, "R": settings.right}
    files = {hemi: root / Path(name).expanduser() for hemi, name in named.items() if name}
    problems: list[Problem] = []
    if not files:
        if settings.codes or settings.table:
            problems.append(Problem("", "[atlas] names no file.", "Give its left and right."))
        return None, problems
    atlas = AtlasPlan(files, settings.codes, settings.table == "wang2015")
    for hemi, path in files.items():
        with collecting(problems):
            _check_side(path, hemi)
            read_atlas(atlas, hemi)
    used = {part for parts in group_by_area(list(atlas.codes)).values() for part in parts}
    if idle := [name for name in atlas.codes if name not in used]:
        cause = f"The codes of {', '.join(idle)} under [atlas] are not used."
        problems.append(Problem("", cause, f"Give codes for any of {', '.join(AREAS)}."))
    return atlas, problems


def with_atlas(
    plan: CortexPlan, index: Index, subject: Path | None, derivative: Derivative | None
) -> tuple[CortexPlan, list[Problem]]:
    """Add the spheres of the plan's surfaces, and the atlas where a sphere can carry it."""
    found = {hemi: _sphere(own.white, hemi, derivative) for hemi, own in plan.surfaces.items()}
    plan = replace(plan, spheres={hemi: path for hemi, path in found.items() if path})
    atlas, problems = _named_atlas(index.recipe.atlas, index.root)
    if atlas is None:
        return plan, problems
    files, templates = {}, {}
    for hemi, path in atlas.files.items():
        if hemi not in plan.spheres:
            cause = "The atlas is not used: its hemisphere has no registration to fsaverage."
            problems.append(Problem(str(path), cause, _NEEDED))
            continue
        files[hemi] = path
        with collecting(problems):
            require_readable(plan.spheres[hemi])
        # fsaverage is often a link into an installation of FreeSurfer that is not here.
        if (
            subject
            and (own := _freesurfer_file(subject.parent / "fsaverage", hemi, "sphere")).is_file()
        ):
            templates[hemi] = own
    usable = replace(atlas, files=files, fsaverage_spheres=templates)
    return replace(plan, atlas=usable if files else None), problems
