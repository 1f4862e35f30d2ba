"""What preprocessing hands to the analyses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bids_stereo.core.samples import Units
from bids_stereo.core.space import Array
from bids_stereo.io.images import read_volume
from bids_stereo.io.names import Entities


@dataclass(frozen=True)
class PreparedAnatomy:
    t1w: Path  # its world is the one that space-T1w names
    not_brain: Path | None = None  # dura and sinuses, on its grid


@dataclass(frozen=True)
class Hemisphere:
    """GIFTI meshes with matching vertices, in the T1w's world."""

    white: Path
    pial: Path


Surfaces: TypeAlias = Mapping[str, Hemisphere]  # by L and R; either or both may be missing


@dataclass(frozen=True)
class Layers:
    """Where the voxels of one grid lie in the cortex. None where nothing tells."""

    depth: Path | None = None  # NaN outside grey matter
    tissues: Path | None = None  # in the codes of core.cortex
    hemispheres: Path | None = None  # 1 and 2 in left and right grey matter
    vertices: Path | None = None  # the vertex on which each grey voxel's column stands


Patches: TypeAlias = Mapping[str, Mapping[str, Path]]  # flat patches by region and hemisphere


@dataclass(frozen=True)
class Slab:
    """An analysis grid, which a session's runs of one protocol share."""

    space: Entities  # {"space": "T1w"}, or empty without anatomy; part of every map's name
    background: Path  # the reference run's corrected mean image, to draw maps on
    mask: Path  # the voxels that are analysed


@dataclass(frozen=True)
class PreprocessedRun:
    """A series on its slab. Volume ``i`` samples the response at ``i * tr_s + start_s``."""

    entities: Entities
    bold: Path  # NaN wherever a voxel was outside the acquired slab
    volumes: int  # read no more than these
    tr_s: float
    start_s: float
    non_steady: int  # leading volumes to leave out of every fit
    confounds: Path  # a table with fMRIPrep's column names
    mean: Path
    tsnr: Path


def read_units(
    slab: Slab, regions: Mapping[str, Path] | None = None, layers: Layers | None = None
) -> Units:
    """The slab's analysed voxels, with their regions and depth from images on its grid."""
    units = Units.from_mask(read_volume(slab.mask))

    def values(file: Path | None, absent: float) -> Array:
        return np.full(len(units), absent) if file is None else units.take(read_volume(file).data)

    layers = layers or Layers()
    return replace(
        units,
        regions={name: values(file, 0) > 0 for name, file in (regions or {}).items()},
        depth=values(layers.depth, np.nan),
        hemisphere=values(layers.hemispheres, 0).astype(np.uint8),
    )
