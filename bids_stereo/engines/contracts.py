"""One contract a step. Every engine takes and returns our own images, transforms and fields."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bids_stereo.core.cortex import Cortex, Segmentation
from bids_stereo.core.space import Array, Grid, PhaseEncoding, Volume
from bids_stereo.engines.programs import Needs
from bids_stereo.preproc.coregister import Placement
from bids_stereo.preproc.distortion import FieldMap
from bids_stereo.preproc.motion import Motion


@dataclass(frozen=True)
class Method:
    """A sentence for the methods paragraph, and the works that it cites."""

    text: str
    references: tuple[str, ...] = ()

    def run_by(self, software: str) -> "Method":
        """With the name and version of the outside package, if one did the work."""
        if not software:
            return self
        return Method(f"{self.text.removesuffix('.')} [{software}].", self.references)

    def sidecar(self, engine: str, software: str) -> dict[str, object]:
        """The keys that say how an image was made."""
        made = {"Engine": engine, "EngineMethod": self.text, "EngineReferences": self.references}
        return {**made, **({"EngineSoftware": software} if software else {})}


class EstimateMotion(Protocol):
    def __call__(self, series: Volume, *, skip: int) -> Motion: ...


class Coregister(Protocol):
    def __call__(
        self,
        epi: Volume,
        t1w: Volume,
        cortices: Collection[Cortex],
        *,
        start: Array | None,
        dof: int,
    ) -> Placement: ...


@dataclass(frozen=True)
class MotionEngine:
    estimate: EstimateMotion
    method: Method
    needs: Needs | None = None


@dataclass(frozen=True)
class DistortionEngine:
    from_reversed: Callable[[Sequence[tuple[Volume, PhaseEncoding]]], FieldMap]
    reversed_method: Method
    from_phase: Callable[[Volume, Volume, float], FieldMap] | None  # None: the plan refuses
    phase_method: Method | None
    needs: Needs | None = None


@dataclass(frozen=True)
class CoregEngine:
    coregister: Coregister
    method: Method
    boundary_method: Method
    needs: Needs | None = None


@dataclass(frozen=True)
class ResampleEngine:
    resample: Callable[[Volume, Grid, Array, Array | None, PhaseEncoding | None], Volume]
    method: Method
    needs: Needs | None = None


@dataclass(frozen=True)
class SurfaceEngine:
    """``make`` is also given a folder, not yet made, that outlasts a stopped step."""

    make: Callable[[Segmentation, Path], dict[str, Cortex]]
    method: Method
    needs: Needs | None = None
