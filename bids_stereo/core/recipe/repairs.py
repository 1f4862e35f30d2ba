"""Settings that mend a data set without editing it."""

from typing import Any

from bids_stereo.core.recipe.base import Settings


class Override(Settings):
    """Sidecar values that replace the data set's own."""

    files: str
    """A glob on paths from the data set's root, such as "sub-*/fmap/*_epi.nii.gz"."""
    metadata: dict[str, Any]
    """BIDS keys and their values."""
    reason: str = ""
    """The evidence, shown in the plan and the report."""


class Exclusion(Settings):
    """Files to leave out."""

    files: str
    """A glob on paths from the data set's root."""
    reason: str = ""
    """Why, shown in the plan and the report."""
