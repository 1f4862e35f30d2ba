"""Visual areas carried over from an fsaverage atlas, through the spherical registration."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.results import Section
from bids_stereo.core.space import Array
from bids_stereo.io.atlases import (
    AREAS,
    FSAVERAGE_VERTICES,
    SIDES,
    fsaverage5_file,
    fsaverage5_sulci,
    read_atlas,
    read_sphere,
)
from bids_stereo.io.names import Entities
from bids_stereo.io.plan.model import AtlasPlan, SurfaceLabels
from bids_stereo.io.surfaces import read_mesh, write_label
from bids_stereo.preproc.spheres import azimuthal_deg, directions, nearest
from bids_stereo.reports.figures import occipital
from bids_stereo.steps.products import Surfaces
from bids_stereo.steps.workspace import Workspace

FISCHL = (
    "Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution intersubject averaging and "
    "a coordinate system for the cortical surface. Human Brain Mapping 8:272-284."
)
_WANG = (
    "Wang L, Mruczek REB, Arcaro MJ, Kastner S (2015). Probabilistic maps of visual topography in "
    "human cortex. Cerebral Cortex 25:3911-3931."
)
VIEW_CAPTION = (
    "Each disc is the back of fsaverage's sphere, seen from behind with dorsal up. The cross is "
    "the occipital pole, and sulci are dark."
)


def _sphere(path: Path) -> tuple[Array, Array]:
    """Directions (vertices, 3) and faces."""
    points, faces = read_sphere(path)
    try:
        return directions(points), faces
    except Unworkable as error:
        raise StereoError(path, error.problem.cause, error.problem.remedy) from error


@cache
def fsaverage5_sphere(hemi: str) -> Array:
    """Directions (10242, 3)."""
    return _sphere(fsaverage5_file("sphere", hemi))[0]


@cache
def occipital_view(hemi: str) -> occipital.View:
    """Of fsaverage5."""
    sphere, (white_mm, _) = fsaverage5_sphere(hemi), read_sphere(fsaverage5_file("white", hemi))
    pole = sphere[np.argmin(white_mm[:, 1])]
    return occipital.View(azimuthal_deg(sphere, pole), fsaverage5_sulci(hemi))


def registered_sphere(hemi: str, spheres: Mapping[str, Path], surfaces: Surfaces) -> Array:
    """Where each vertex of the surface lies on fsaverage's sphere, as directions (vertices, 3)."""
    remedy = "Give the surfaces and the sphere of one reconstruction."
    if hemi not in spheres or hemi not in surfaces:
        raise Unworkable("It lacks a usable surface or a registered sphere.", remedy)
    sphere, faces = _sphere(spheres[hemi])
    white_mm, white_faces = read_mesh(surfaces[hemi].white)
    if len(sphere) != len(white_mm):
        cause = f"The sphere has {len(sphere):,} vertices, and the surface {len(white_mm):,}."
        raise StereoError(spheres[hemi], cause, remedy)
    if not np.array_equal(np.sort(faces, axis=1), np.sort(white_faces, axis=1)):
        cause = "The sphere and the surface have different triangles."
        raise StereoError(spheres[hemi], cause, remedy)
    return sphere


def _carried(atlas: AtlasPlan, hemi: str, sphere: Array) -> tuple[dict[str, Array], str]:
    """The areas on the participant's vertices, and a sentence on where they came from."""
    areas, own = read_atlas(atlas, hemi), atlas.fsaverage_spheres.get(hemi)
    template = _sphere(own)[0] if own else fsaverage5_sphere(hemi)
    if own and len(template) not in FSAVERAGE_VERTICES:
        cause = f"The sphere has {len(template):,} vertices, so it is not fsaverage's."
        raise StereoError(own, cause, "Replace the folder with FreeSurfer's own fsaverage.")
    count = min(len(template), *map(len, areas.values()))
    closest = nearest(template[:count], sphere)
    carried = {name: members[closest] for name, members in areas.items()}
    mesh = f"fsaverage's sphere {own}" if own else "nilearn's fsaverage5 sphere"
    origin = (
        f"On the {SIDES[hemi]} they come from {count:,} values of {atlas.files[hemi].name}, "
        f"on {mesh}."
    )
    return {name: members for name, members in carried.items() if members.any()}, origin


def _picture(carried: Mapping[str, Mapping[str, Array]], spheres: Mapping[str, Array]) -> bytes:
    """The participant's own labels, taken back to fsaverage5 to be drawn."""
    members = {}
    for hemi, areas in carried.items():
        closest = nearest(spheres[hemi], fsaverage5_sphere(hemi))
        members[hemi] = {name: inside[closest] for name, inside in areas.items()}
    return occipital.areas({hemi: occipital_view(hemi) for hemi in carried}, members)


def carry_atlas(
    work: Workspace,
    *,
    entities: Entities,
    atlas: AtlasPlan,
    spheres: Mapping[str, Path],
    surfaces: Surfaces,
) -> tuple[SurfaceLabels, ...]:
    """Label the participant's surfaces with the atlas's areas, one file a region and hemisphere."""
    carried, registered, origins, warnings = {}, {}, [], []
    for hemi in atlas.files:
        try:
            registered[hemi] = registered_sphere(hemi, spheres, surfaces)
            areas, origin = _carried(atlas, hemi, registered[hemi])
        except StereoError as error:
            warnings.append(f"The atlas is not carried to the {SIDES[hemi]} hemisphere. {error}")
            continue
        if absent := [name for name in AREAS if name not in areas]:
            warnings.append(
                f"{atlas.files[hemi].name} does not give {', '.join(absent)}. LO needs both LO1 "
                "and LO2, and MTplus both TO1 and TO2."
            )
        if areas:
            carried[hemi] = areas
            origins.append(origin)
    labels = []
    for hemi, areas in carried.items():
        for name, members in areas.items():
            file = write_label(work.scratch(f"{name}_{hemi}.label.gii"), members, hemi, name)
            labels.append(SurfaceLabels(hemi, file, name))
    title = "Areas from an atlas (inferred)"
    section = Section(topic="areas", title=title, warnings=tuple(warnings))
    if labels:
        found = ", ".join(dict.fromkeys(str(each.name) for each in labels))
        caption = f"The areas that were inferred from the atlas. {VIEW_CAPTION}"
        source = "the atlas of Wang et al. (2015)" if atlas.wang2015 else "an atlas"
        section = replace(
            section,
            summary=(
                f"Inferred from an atlas by the folds, not from this participant's responses: "
                f"{found}. {' '.join(origins)}",
            ),
            methods=(
                f"{found} were carried over from {source} on fsaverage, by the nearest vertex on "
                "the registered sphere (Fischl et al., 1999).",
            ),
            references=(FISCHL, _WANG) if atlas.wang2015 else (FISCHL,),
            figures=(work.save_figure(entities, "atlas", _picture(carried, registered), caption),),
        )
    work.report(entities, "atlas", section)
    return tuple(labels)
