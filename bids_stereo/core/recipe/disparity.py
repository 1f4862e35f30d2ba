"""Settings of the disparity analyses."""

from typing import Literal

from pydantic import Field

from bids_stereo.core.recipe.base import MOST_DRAWS, Settings


class Disparity(Settings):
    units: Literal["arcmin", "deg"] | None = None
    """The unit of the events' disparity. By default arcmin, with a warning if it looks like deg."""
    permutations: int = Field(default=1000, ge=1, le=MOST_DRAWS)
    """Relabellings within runs that make each null, for a whole region."""
    subset_permutations: int = Field(default=199, ge=1, le=MOST_DRAWS)
    """The same for a band of depth, or a region without its veins."""
    depth_bands: int = Field(default=3, ge=0, le=10)
    """Bands of depth in which each analysis is repeated."""
    without_veins: bool = True
    """Repeat each analysis without the vein voxels."""
    most_voxels: int = Field(default=20_000, ge=10)
    """A larger region is represented by so many of its most responsive voxels."""


class Clustering(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, p comes from the bootstrap of Goncalves et al. (2015)."""


class Repeatability(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, voxels are chosen, aligned and tested as in Goncalves et al. (2015)."""


class Templates(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, templates are placed and scored on the same runs."""


class Tuning(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, voxels are grouped and fitted on the same runs, and widths are the Gabors'."""
