"""Settings of the ocular dominance analyses."""

from typing import Annotated

from pydantic import Field, field_validator, model_validator

from bids_stereo.core.recipe.base import MOST_DEPTHS, MOST_DRAWS, Settings


class Cleaning(Settings):
    confounds: tuple[str, ...] = (
        "dvars",
        "framewise_displacement",
        "trans_?",
        "rot_?",
        "a_comp_cor_0[0-5]",
    )
    """Globs on the columns of the confounds table."""
    components: int = Field(default=6, ge=0)
    """How many of their principal components are removed from eye runs."""
    window_s: float = Field(default=120.0, gt=0, le=10_000)
    """The window of the Savitzky-Golay filter that finds the drift."""
    order: int = Field(default=3, ge=0, le=5)
    """The order of its polynomial."""


class Eyes(Settings):
    attended: str | None = None
    """The task in which the monocular stimulus is attended. By default the first by name."""
    depths: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(
        default=(0.143, 0.286, 0.429, 0.571, 0.714, 0.857), min_length=1, max_length=MOST_DEPTHS
    )
    """Depths of the surfaces that eye maps are sampled to; 0 is white matter, 1 the pia."""
    permutations: int = Field(default=1000, ge=1, le=MOST_DRAWS)
    """The most relabellings that make each null."""

    @field_validator("depths")
    @classmethod
    def _in_order(cls, depths: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(depths)))


class Columns(Settings):
    shortest_mm: float = Field(default=1.0, ge=0.2)
    """The shortest wavelength of the Gabor bank."""
    longest_mm: float = Field(default=10.0, gt=0, le=100)
    """The longest."""
    wavelengths: int = Field(default=50, ge=5, le=200)
    """How many there are, in equal ratios."""
    orientations: int = Field(default=16, ge=4, le=64)
    """How many orientations there are."""

    @model_validator(mode="after")
    def _ordered(self) -> "Columns":
        if self.longest_mm <= self.shortest_mm:
            raise ValueError("longest_mm must exceed shortest_mm")
        return self


class EyeProfiles(Settings):
    least_z: float = 2.3
    """A voxel counts where the size of its z for both eyes against rest is above this."""
    vein_weights: tuple[tuple[Annotated[float, Field(ge=0)], ...], ...] | None = None
    """Your own vein model: each measured layer's weights on the layers up to it, deep first."""

    @field_validator("vein_weights")
    @classmethod
    def _triangular(
        cls, rows: tuple[tuple[float, ...], ...] | None
    ) -> tuple[tuple[float, ...], ...] | None:
        if rows is not None and (
            len(rows) < 2 or any(len(row) != k + 1 or not row[-1] for k, row in enumerate(rows))
        ):
            raise ValueError("give two or more rows; row k holds k weights, the last above 0")
        return rows


class EyeDecoder(Settings):
    units: int = Field(default=400, ge=2, le=5000)
    """The most voxels chosen inside each fold."""
    ridge: float = Field(default=1.0, ge=0)
    """The penalty on the encoding weights."""
    model_share: float = Field(default=0.9, gt=0, le=1)
    """The share of the modelled noise covariance; the rest is the sample's."""
    delay_s: float = Field(default=4.0, ge=0, le=60)
    """How much later than the stimulus a volume shows it."""
