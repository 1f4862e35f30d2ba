"""Where a mapping stimulus was on the screen, over time."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.core.space import Array


@dataclass(frozen=True, eq=False)
class Apertures:
    """Frames as the participant saw them. The screen is blank before the first and after the last.

    Frame ``k`` lasts from ``onset_s + k * frame_s`` for ``frame_s``, where 0 is the start of the
    run's first stored volume.
    """

    frames: Array  # (x, y, frames) float32 from 0 to 1; x runs rightwards and y upwards
    extent_deg: tuple[float, float]  # width and height, edge to edge, centred on fixation
    frame_s: float
    onset_s: float = 0.0

    def _centers_deg(self, axis: int) -> Array:
        count = self.frames.shape[axis]
        return ((np.arange(count) + 0.5) / count - 0.5) * self.extent_deg[axis]

    @property
    def x_deg(self) -> Array:
        return self._centers_deg(0)

    @property
    def y_deg(self) -> Array:
        return self._centers_deg(1)

    @property
    def radius_deg(self) -> float:
        """The eccentricity of the furthest pixel that was ever stimulated."""
        shown = self.frames.max(axis=2) > 0.5 * self.frames.max()
        return float(np.hypot(self.x_deg[:, None], self.y_deg)[shown].max(initial=0))
