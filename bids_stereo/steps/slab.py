"""The analysis grid that a session's runs of one protocol share."""

from pathlib import Path

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import Series
from bids_stereo.preproc.masks import head_mask
from bids_stereo.steps.alignment import Alignment
from bids_stereo.steps.motion import read_run
from bids_stereo.steps.products import Slab
from bids_stereo.steps.workspace import Workspace

LEAST_TISSUE_SNR = 8.0  # the magnitude of noise alone has a mean of 1.9 SD in one coil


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
    steady = varying & (mean.data > LEAST_TISSUE_SNR * spread)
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
