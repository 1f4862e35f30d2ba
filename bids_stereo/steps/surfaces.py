"""A participant's white and pial surfaces: taking those made elsewhere, and publishing them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.results import Section
from bids_stereo.io import names
from bids_stereo.io.files import sidecar_path, write_json
from bids_stereo.io.images import read_volume
from bids_stereo.io.surfaces import read_mesh, write_mesh
from bids_stereo.reports.figures.cortex import contours
from bids_stereo.steps.products import Hemisphere, Surfaces
from bids_stereo.steps.workspace import Workspace

_SIDES = {"L": "left", "R": "right"}
_TITLE = "Cortical surfaces"


def read_surfaces(surfaces: Surfaces) -> dict[str, Cortex]:
    """The meshes of each hemisphere that has them."""
    cortices = {}
    for hemi, files in surfaces.items():
        white_mm, faces = read_mesh(files.white)
        cortices[hemi] = Cortex(white_mm, read_mesh(files.pial)[0], faces)
    return cortices


def _describe(hemi: str, cortex: Cortex) -> str:
    text = f"The {_SIDES[hemi]} hemisphere has {len(cortex.white_mm):,} vertices"
    if not cortex.has_grey.any():
        return f"{text} and no grey matter between its surfaces."
    median_mm = np.median(cortex.thickness_mm[cortex.has_grey])
    return f"{text} and a median thickness of {median_mm:.2f} mm."


def save_surfaces(
    work: Workspace,
    entities: names.Entities,
    cortices: Mapping[str, Cortex],
    t1w: Path,
    *,
    origin: str,
    sources: Iterable[Path],
    methods: Sequence[str],
    references: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> Surfaces:
    """Publish meshes in the T1w's world, with their section of the report.

    ``origin`` completes "The surfaces come from ...".
    """
    uris, saved = work.uris(sources), {}
    for hemi, cortex in cortices.items():
        files = []
        for kind, output, points in (
            ("white", names.WHITE, cortex.white_mm),
            ("pial", names.PIAL, cortex.pial_mm),
        ):
            path = work.output(output, {**entities, "hemi": hemi})
            files.append(write_mesh(path, points, cortex.faces, hemi, kind))
            sidecar = {
                "Description": f"The {kind} surface, from {origin}.",
                "Units": "mm",
                "Conventions": "Points are RAS in the T1w's world. White and pial vertices match.",
                "Sources": uris,
            }
            write_json(sidecar_path(path), sidecar)
        saved[hemi] = Hemisphere(*files)
    caption = (
        "The surfaces on the T1w. The white surface should follow the edge of the bright white "
        "matter, and the pial surface the outer edge of the grey, without taking in dura."
    )
    picture = contours(read_volume(t1w), cortices)
    section = Section(
        topic="anatomy",
        title=_TITLE,
        summary=(
            f"The surfaces come from {origin}.",
            *(_describe(hemi, cortex) for hemi, cortex in cortices.items()),
        ),
        warnings=tuple(warnings),
        methods=tuple(methods),
        references=tuple(references),
        figures=(work.save_figure(entities, "surfaces", picture, caption),),
    )
    work.report(entities, "surfaces", section)
    return saved
