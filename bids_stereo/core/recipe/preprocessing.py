"""Settings of the way from raw images to samples by depth."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from bids_stereo.core.recipe.base import MOST_DEPTHS, Settings


class Engines(Settings):
    """The implementation of each step; --engine takes precedence."""

    motion: str = "builtin"
    """Head motion within a run."""
    distortion: str = "builtin"
    """The off-resonance field."""
    coreg: str = "builtin"
    """Registration to the anatomy."""
    resample: str = "builtin"
    """The one resampling."""
    surfaces: str = "builtin"
    """The white and pial surfaces."""


class Preprocessing(Settings):
    slice_timing: bool = True
    """Shift slices to the middle of the acquisition where SliceTiming is given."""
    distortion: bool = True
    """Correct distortion where a field map is given."""
    non_steady_volumes: int | None = Field(default=None, ge=0)
    """Leading volumes that the analyses leave out. By default they are detected."""


class Anatomy(Settings):
    average: bool = True
    """Register and average a participant's anatomical scans; otherwise use the first."""
    masks: bool = True
    """Mask dura and venous sinuses, where an MP2RAGE's second inversion shows them."""
    inversion_efficiency: float = Field(default=0.96, gt=0.5, le=1)
    """The share of the magnetisation that the MP2RAGE's pulse inverts."""
    b1_nominal: float | None = Field(default=None, gt=0)
    """The B1 map's value where the flip angle is as set; by default it follows the map's Units."""


class Segmenting(Settings):
    run: bool = True
    """Segment the anatomy and make surfaces, where neither surfaces nor a rim are given."""
    other_weight: float = Field(default=1.0, gt=0)
    """The weight of each other program's segmentation in the vote; the built-in one has 1."""


class Coregistration(Settings):
    boundaries: bool = True
    """Refine the registration to the anatomy on the white surface, where there is one."""
    dof: Literal[6, 9] = 6
    """Degrees of freedom; 9 adds a scale along each axis of the slab."""
    lock: bool = False
    """Use hand-made registrations as they are, instead of as a start."""


class Depth(Settings):
    model: Literal["equivol", "equidist"] = "equivol"
    """Layers of equal volume (Waehnert et al., 2014), or of equal thickness."""
    samples: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(
        default=(0.1, 0.3, 0.5, 0.7, 0.9), max_length=MOST_DEPTHS
    )
    """Depths at which runs and maps are sampled to the surface; 0 is white matter, 1 the pia."""
    series: bool = True
    """Write each run at those depths."""
    bins: int = Field(default=10, ge=2, le=50)
    """Bins of the depth profiles."""

    @field_validator("samples")
    @classmethod
    def _in_order(cls, samples: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(samples)))


class Veins(Settings):
    darker_than: float = Field(default=0.75, gt=0, lt=1)
    """A voxel under this share of its surround's mean intensity is a vein."""
    noisier_than: float = Field(default=2.0, gt=1)
    """So is a voxel darker than its surround, with this many times its relative noise."""
