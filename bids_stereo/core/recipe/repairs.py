"""Settings that mend a data set without editing it."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from bids_stereo.core.recipe.base import MOST_CONDITIONS, MOST_EVENTS, PathText, Settings


class Rule(Settings):
    files: PathText
    """A glob on paths from the data set's root, such as "sub-*/fmap/*_epi.nii.gz"."""
    reason: str = ""
    """The evidence, shown in the plan and the report."""
    optional: bool = False
    """Give no warning if it matches nothing, as in a part of the data set."""


class Override(Rule):
    """Sidecar values that replace the data set's own."""

    metadata: dict[str, Any]
    """BIDS keys and their values."""


class Exclusion(Rule):
    """Files to leave out."""


class GivenEvents(Rule):
    """Events for the BOLD runs that have no events file of their own name."""

    files: PathText
    """A glob on BOLD runs. Those that have an events file keep it."""
    other_task: bool = False
    """Take the events file whose name differs from the run's in the task alone, if there is one."""
    onsets_s: tuple[float, ...] = Field(default=(), max_length=MOST_EVENTS)
    """Otherwise take these events: when each starts, from the start of the first stored volume."""
    durations_s: tuple[Annotated[float, Field(ge=0)], ...] = ()
    """How long each lasts."""
    trial_types: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    """The condition of each."""

    @model_validator(mode="after")
    def _complete(self) -> "GivenEvents":
        if not len(self.onsets_s) == len(self.durations_s) == len(self.trial_types):
            raise ValueError("give as many durations_s and trial_types as onsets_s")
        if len(set(self.trial_types)) > MOST_CONDITIONS:
            raise ValueError(f"the limit is {MOST_CONDITIONS:,} different trial_types")
        if not (self.onsets_s or self.other_task):
            raise ValueError("give onsets_s, or set other_task")
        return self


class Interleaved(Rule):
    """Reversed scans whose volumes are magnitude and phase in turn."""

    files: PathText
    """A glob on _epi images that hold magnitude and phase in turn. Only the magnitudes are used."""


class HandMadeFiles(Rule):
    """Hand-made files outside the folder that --manual names."""

    files: PathText
    """A glob on more hand-made files, each inside a folder sub-<label>; ** crosses folders."""


class World(Rule):
    """A T1w made elsewhere, in whose world the given surfaces and masks lie."""

    files: PathText
    """A glob on the T1w that given surfaces were made on. The anatomy is moved into its world."""


class Note(Rule):
    """What a reader of the results should know about some files."""

    files: PathText
    """A glob on files. Nothing is changed: the reason is shown for their participants."""
