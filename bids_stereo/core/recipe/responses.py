"""Settings of the GLM and decoding."""

from typing import Literal

from pydantic import Field

from bids_stereo.core.recipe.base import MOST_DRAWS, SHORTEST_DRIFT_S, Settings


class Glm(Settings):
    hrf: Literal["spm", "glover"] = "spm"
    """The haemodynamic response."""
    high_pass_s: float = Field(default=128.0, ge=SHORTEST_DRIFT_S)
    """Drifts with a longer period are removed."""
    noise: Literal["ar1", "ols"] = "ar1"
    """The model of the noise in time."""
    confounds: tuple[str, ...] = ("trans_?", "rot_?")
    """Globs on the columns of the confounds table."""
    contrasts: dict[str, dict[str, float]] = Field(default={}, max_length=1000)
    """More contrasts: a name, then a weight for each trial type."""
    delay_limit_s: float = Field(default=8.0, ge=0, le=60)
    """How far trials may be moved for decoding, if the response plainly comes early or late."""


class Decoding(Settings):
    voxels: int = Field(default=500, ge=1)
    """The most voxels chosen inside each fold."""
    permutations: int = Field(default=1000, ge=1, le=MOST_DRAWS)
    """Relabellings within runs that make the null."""
    selection: Literal["both", "response"] = "both"
    """Choose voxels by their response alone, or by their variation between trials as well."""
    c: float = Field(default=1.0, gt=0)
    """The SVM's cost of a margin violation."""
