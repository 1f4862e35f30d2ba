"""A participant's white and pial surfaces: taking those made elsewhere, and publishing them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.results import Section
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.engines.freesurfer import DALE
from bids_stereo.io import names
from bids_stereo.io.files import sidecar_path, write_json
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import GivenHemisphere
from bids_stereo.io.surfaces import read_mesh, write_mesh
from bids_stereo.io.transforms import read_transform
from bids_stereo.preproc.surface_check import Fit, matched_cortex, measure_fit, on_wrong_side
from bids_stereo.reports.figures.cortex import contours
from bids_stereo.steps.products import Hemisphere, Surfaces
from bids_stereo.steps.workspace import Workspace

_SIDES = {"L": "left", "R": "right"}
_TITLE = "Cortical surfaces"
_NOTED_OFFSET_MM = 0.5  # a fifth of the cortex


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
    metadata: Mapping[str, object] | None = None,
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
                **(metadata or {}),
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


def _placed(files: GivenHemisphere, given_to_t1w: Array) -> Cortex:
    white, pial = (
        (apply_affine(given_to_t1w, points), faces)
        for points, faces in map(read_mesh, (files.white, files.pial))
    )
    return matched_cortex(white, pial)


def _not_used(hemi: str, files: GivenHemisphere, error: StereoError) -> str:
    problem = replace(error.problem, file=error.problem.file or f"{files.white} and {files.pial}")
    return f"The {_SIDES[hemi]} hemisphere's surfaces are not used. {problem}"


def _checked(
    given: Mapping[str, GivenHemisphere], given_to_t1w: Array, t1w: Volume
) -> tuple[dict[str, Cortex], dict[str, Fit], list[str]]:
    """The hemispheres that fit the T1w, how well they do, and warnings about the others."""
    cortices, fits, warnings = {}, {}, []
    for hemi, files in given.items():
        try:
            cortex = _placed(files, given_to_t1w)
            fits[hemi] = measure_fit(cortex, t1w)
            if fault := fits[hemi].fault():
                raise fault
            cortices[hemi] = cortex
        except StereoError as error:
            warnings.append(_not_used(hemi, files, error))
    for hemi in on_wrong_side(cortices, t1w):
        cause = "They lie on the other side of the head."
        remedy = "Check the files' names, and the orientation in the T1w's header."
        warnings.append(_not_used(hemi, given[hemi], Unworkable(cause, remedy)))
        del cortices[hemi]
    return cortices, {hemi: fits[hemi] for hemi in cortices}, warnings


def import_surfaces(
    work: Workspace,
    *,
    entities: names.Entities,
    given: Mapping[str, GivenHemisphere],
    fsnative_to_t1w: Path | None,
    t1w: Path,
) -> Surfaces:
    """Place given surfaces in the T1w's world, and publish the hemispheres that fit it."""
    image, given_to_t1w = read_volume(t1w), np.eye(4)
    if fsnative_to_t1w:
        # sMRIPrep writes ITK's form, which needs neither grid.
        given_to_t1w = read_transform(fsnative_to_t1w, source=image.grid, target=image.grid)
    cortices, fits, warnings = _checked(given, given_to_t1w, image)
    if not cortices:
        summary = ("None of the given surfaces can be used, so nothing is sampled on them.",)
        section = Section(topic="anatomy", title=_TITLE, summary=summary, warnings=tuple(warnings))
        work.report(entities, "surfaces", section)
        return {}
    warnings += [
        f"{given[hemi].white}: The surface would fit the T1w better {fit.offset_mm:.1f} mm away, "
        "which biases depth. Check that it was made from this very image."
        for hemi, fit in fits.items()
        if fit.offset_mm > _NOTED_OFFSET_MM
    ]
    files = [file for hemi in cortices for file in (given[hemi].white, given[hemi].pial)]
    is_freesurfer = files[0].suffix != ".gii"
    shares = " and ".join(
        f"{fit.agreement:.0%} of {_SIDES[hemi]} vertices ({fit.displaced:.0%} when displaced)"
        for hemi, fit in fits.items()
    )
    return save_surfaces(
        work,
        entities,
        cortices,
        t1w,
        origin="the given FreeSurfer reconstruction" if is_freesurfer else "the given GIFTI files",
        sources=[*files, *filter(None, [fsnative_to_t1w]), t1w],
        methods=(
            "White and pial surfaces were taken from an existing "
            + ("FreeSurfer reconstruction (Dale 1999)" if is_freesurfer else "reconstruction")
            + f". The T1w showed a grey-white edge across the white surface at {shares}.",
        ),
        references=(DALE,) if is_freesurfer else (),
        warnings=warnings,
    )
