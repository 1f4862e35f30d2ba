"""What a study gives to the scanner: events, and the neural response to each condition."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bids_stereo.core.space import Array
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import CortexPoints


@dataclass(frozen=True)
class Event:
    """``condition`` indexes the session's responses; ``columns`` go into the events file.

    A run whose events have no columns has no events file.
    """

    onset_s: float
    duration_s: float
    condition: int
    columns: dict[str, str | float]


@dataclass(frozen=True, eq=False)
class TrueMap:
    values: Array  # uint8 for labels, which are 0 where other maps are NaN
    units: str
    description: str
    metadata: dict[str, object] = field(default_factory=dict)  # more keys for its sidecar


class Study(Protocol):
    """One participant's brain in one experiment. Sessions count from 0."""

    tasks: tuple[str, ...]
    tr_s: float
    design_volumes: int
    hrf_shift_s: float
    maps_on_vertices: bool  # whether the truth is also written for the meshes

    def describe(self, folder: Folder) -> None:
        """Write the files about the tasks that all participants share."""

    def events(self, session: int, task: str, rng: np.random.Generator) -> list[Event]:
        """The events of one whole run."""

    def responsive(self, points: CortexPoints) -> Array:
        """Which points (n,) respond at all."""

    def response(self, session: int, points: CortexPoints) -> Array:
        """Neural response (n, conditions) of responsive points; 1 is a full response."""

    def regions(self, points: CortexPoints) -> dict[str, Array]:
        """Which points (n,) belong to each named region."""

    def maps(self, points: CortexPoints) -> dict[str, TrueMap]:
        """The truth (n,) at responsive points, by name."""
