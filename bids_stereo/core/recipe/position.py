"""Settings of the analyses of position in depth."""

from typing import Literal

from pydantic import Field, model_validator

from bids_stereo.core.recipe.base import MOST_DRAWS, Settings


class TrialResponses(Settings):
    method: Literal["window", "glm"] = "window"
    """Average the z-scored series over a window, or fit each trial's own response to it."""
    window_s: tuple[float, float] = (4.0, 8.0)
    """The volumes from the first time after a trial's onset until before the second."""

    @model_validator(mode="after")
    def _ordered(self) -> "TrialResponses":
        if self.window_s[1] <= self.window_s[0]:
            raise ValueError("window_s must end after it starts")
        if max(map(abs, self.window_s)) > 300:
            raise ValueError("window_s is in seconds, up to 300 from the onset")
        return self


class Viewing(Settings):
    distance: float | None = Field(default=None, gt=0)
    """From the eyes to the fixation plane, in the scene units of the events."""
    eye_separation: float | None = Field(default=None, gt=0)
    """Between the eyes, in the same units."""

    @model_validator(mode="after")
    def _complete(self) -> "Viewing":
        if (self.distance is None) != (self.eye_separation is None):
            raise ValueError("give both distance and eye_separation")
        return self


class Position(Settings):
    localizer: str | None = None
    """The task that selects voxels. Without one they are chosen inside each fold."""
    localizer_q: float = Field(default=0.05, gt=0, lt=1)
    """The false discovery rate of that selection."""
    voxels: int = Field(default=500, ge=1)
    """The most voxels chosen inside each fold."""
    permutations: int = Field(default=1000, ge=1, le=MOST_DRAWS)
    """Relabellings within runs that make each null."""
    bootstraps: int = Field(default=1000, ge=20, le=MOST_DRAWS)
    """Resamplings of the runs that make each interval."""


class Iem(Settings):
    channels: int = Field(default=6, ge=2, le=30)
    """Channels along each axis; an axis with fewer positions gets one for each."""
    z_centers: tuple[float, float] | None = None
    """The first and last channel's centre in depth. By default they follow the positions."""
    x_centers: tuple[float, float] | None = None
    """The same for horizontal position."""
    stimulus_half_width: float | None = Field(default=None, ge=0)
    """In scene units. By default it has the paper's proportion to the channels' spacing."""
    seen_x: bool = False
    """Project x onto the fixation plane, where it was seen. Needs viewing.distance."""
