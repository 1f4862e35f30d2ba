"""The analysis grid that a session's runs of one protocol share, and its regions."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.results import Section
from bids_stereo.core.space import Array, Volume
from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import Series
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.regions import mask_on_grid
from bids_stereo.reports.figures import slices
from bids_stereo.steps.alignment import Alignment
from bids_stereo.steps.motion import read_run
from bids_stereo.steps.products import Slab
from bids_stereo.steps.workspace import Workspace

_LEAST_TISSUE_SNR = 8.0  # the magnitude of noise alone has a mean of 1.9 SD in one coil
_LEAST_KEPT = 0.9  # of a region's voxels in the slab


def define_slab(
    work: Workspace,
    *,
    entities: names.Entities,
    reference: Path,
    to_world: Alignment,
    space: names.Entities,
) -> Slab:
    """The reference run's own voxels, with the affine moved into the output's world."""
    image = read_volume(reference).moved(to_world.image_to_target)
    return _save_slab(work, entities, space, image, head_mask(image), reference)


def adopt_slab(
    work: Workspace, *, entities: names.Entities, series: Series, space: names.Entities
) -> Slab:
    """The grid of a series that was preprocessed elsewhere, as it is."""
    run = read_run(series)
    mean = run.like(run.data.mean(axis=3))
    spread = run.data.std(axis=3)
    varying = spread > 0
    steady = varying & (mean.data > _LEAST_TISSUE_SNR * spread)
    # A series that was centred shows no anatomy to tell tissue from air by.
    has_baseline = steady.sum() > 0.01 * varying.sum()
    mask = head_mask(mean) | steady if has_baseline else varying
    return _save_slab(work, entities, space, mean, mask, series.file)


def _save_slab(
    work: Workspace,
    entities: names.Entities,
    space: names.Entities,
    image: Volume,
    mask: Array,
    source: Path,
) -> Slab:
    if not mask.any():
        raise Unworkable("The run shows no tissue.", "Check that it was converted whole.")
    named = {**entities, **space}
    background = work.save_image(
        names.SLAB_BOLDREF,
        named,
        image,
        description="The reference run's image, which defines the grid of the session's outputs.",
        units="arbitrary",
        sources=[source],
    )
    mask_file = work.save_image(
        names.ANALYSIS_MASK,
        named,
        image.like(mask),
        description="The voxels that are analysed: tissue, as against air.",
        units="none",
        sources=[source],
        metadata={"Type": "Brain"},
    )
    return Slab(space, background, mask_file)


def place_regions(
    work: Workspace,
    *,
    entities: names.Entities,
    slab: Slab,
    regions: Mapping[str, tuple[Path, ...]],
) -> dict[str, Path]:
    """Each region as a mask on the slab's grid. With none given there is one, named all."""
    if not regions:
        return {"all": slab.mask}
    analysed = read_volume(slab.mask)
    files, masks, warnings = {}, {}, []
    for name, sources in regions.items():
        parts = [mask_on_grid(read_volume(source), analysed.grid) for source in sources]
        in_slab = np.any(parts, axis=0)
        masks[name] = analysed.like(in_slab & (analysed.data > 0))
        region = f"The region {name} ({', '.join(source.name for source in sources)})"
        if not in_slab.any():
            warnings.append(
                f"{region} misses this slab. Check that the mask is in the T1w's world, or in the "
                "BOLD's when there is no anatomy."
            )
        elif (kept := masks[name].data.sum() / in_slab.sum()) < _LEAST_KEPT:
            warnings.append(
                f"{region} has signal in only {kept:.0%} of its voxels in this slab; the rest are "
                "left out. Check its place in the picture."
            )
        files[name] = work.save_image(
            names.REGION_MASK,
            {**entities, **slab.space, "label": name},
            masks[name],
            description="A hand-made region on the analysis grid.",
            units="none",
            sources=sources,
            metadata={"Type": "ROI"},
        )
    picture = slices.anatomy(read_volume(slab.background), masks=masks)
    section = Section(
        topic="regions",
        title=f"{names.stem(entities)}: regions",
        summary=tuple(f"{name} has {mask.data.sum()} voxels." for name, mask in masks.items()),
        warnings=tuple(warnings),
        methods=("Regions were taken from masks supplied with the data.",),
        figures=(work.save_figure(entities, "regions", picture, "The regions on the slab."),),
    )
    work.report(entities, "regions", section)
    return files
