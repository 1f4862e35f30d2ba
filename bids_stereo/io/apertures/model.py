"""All that is needed to read or generate one run's apertures."""

from dataclasses import dataclass
from pathlib import Path

from bids_stereo.core.recipe import Bars, Ring, Wedge

MOST_PIXELS = 100  # along the longer side
STANDARD_AXES = ("right", "up", "time")


@dataclass(frozen=True)
class Shapes:
    """A sequence to generate. Shapes that are shown at the same time are united."""

    bars: Bars | None = None
    wedges: tuple[Wedge, ...] = ()
    rings: tuple[Ring, ...] = ()
    circular: bool = True
    hole_deg: float = 0.0

    @property
    def duration_s(self) -> float:
        ends = [each.onset_s + each.cycles * each.cycle_s for each in (*self.wedges, *self.rings)]
        return max([*ends, max(self.bars.onsets_s) + self.bars.sweep_s if self.bars else 0])


@dataclass(frozen=True)
class AperturePlan:
    files: tuple[Path, ...]  # one array, or PNG frames in order; empty where there are shapes
    extent_deg: tuple[float, float]
    frame_s: float
    onset_s: float = 0.0
    skip_s: float = 0.0  # volumes before this time are left out of the fit
    axes: tuple[str, ...] = STANDARD_AXES  # the way each stored axis runs
    flip_x: bool = False
    flip_y: bool = False
    scale: float | None = None  # the stored value of a stimulated pixel; None: 1, or a PNG's white
    key: str | None = None
    shapes: Shapes | None = None

    @property
    def source(self) -> str:
        """The file, frames or generator, in words."""
        if shapes := self.shapes:
            kinds = {"bars": shapes.bars, "wedge": shapes.wedges, "ring": shapes.rings}
            return "generated " + " and ".join(kind for kind, given in kinds.items() if given)
        first, last = self.files[0], self.files[-1]
        return str(first) if first == last else f"{first} to {last.name}"
