"""The coarse search and the continuous refinement of many fields at once."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.prf.design import Design
from bids_stereo.analysis.prf.models import MODELS, Model
from bids_stereo.core.space import Array

_REACH = 1.5  # of centres, in half-widths of the screen
_MOST_STEPS = 30
_SETTLED = 1e-5  # the share of the residual that a further step must promise to remove


@dataclass(frozen=True, eq=False)
class Fields:
    parameters: Array  # (units, parameters), as in models.py
    amplitude: Array  # (units,)
    prediction: Array  # (units, dimensions)


class Search:
    """Fits series to one design."""

    def __init__(self, design: Design, model: Model) -> None:
        self.design, self.model = design, model
        screens = [block.screen.frames for block in design.blocks]
        half_deg = np.max([np.multiply(s.pixel_deg, s.values.shape[:2]) / 2 for s in screens], 0)
        # Below this size the pixels no longer sample a Gaussian evenly.
        least_deg = 0.5 * min(max(screen.pixel_deg) for screen in screens)
        self._low = np.array([*(-_REACH * half_deg), np.log(least_deg)])
        self._high = np.array([*(_REACH * half_deg), np.log(2 * half_deg.max())])
        sizes_deg = np.geomspace(max(least_deg, half_deg.max() / 30), half_deg.max(), 8)
        levels = [self._level(half_deg, sigma_deg) for sigma_deg in sizes_deg]
        grid, responses = (np.vstack(part) for part in zip(*levels, strict=True))
        lengths = np.linalg.norm(responses, axis=1)
        # A field that the stimulus barely touches could fit anything, with a vast amplitude.
        self._least_power = (1e-3 * float(lengths.max())) ** 2
        seen = lengths > 0.02 * lengths.max()
        self._grid, self._shapes = grid[seen], responses[seen] / lengths[seen, None]

    def _level(self, half_deg: Array, sigma_deg: float) -> tuple[Array, Array]:
        """A lattice of fields of one size, and their responses."""
        step_deg = max(0.7 * sigma_deg, half_deg.max() / 14)
        x, y = (np.linspace(-half, half, 2 * int(half / step_deg) + 3) for half in half_deg)
        parts = [b.mixed.level(sigma_deg).on_lattice(x, y, sigma_deg) for b in self.design.blocks]
        lattice = np.meshgrid(x, y, [np.log(sigma_deg)], indexing="ij")
        return np.stack(lattice, axis=-1).reshape(-1, 3), np.dstack(parts).reshape(
            len(x) * len(y), -1
        )

    def fit(self, reduced: Array) -> Fields:
        """The best field with a positive amplitude for each series (units, dimensions)."""
        scores = _unit_rows(reduced)[0].astype(np.float32) @ self._shapes.T
        fields = self.refine(reduced, self._grid[scores.argmax(axis=1)], MODELS["gaussian"])
        if not self.model.extras:
            return fields
        extras = np.tile([extra.start for extra in self.model.extras], (len(reduced), 1))
        return self.refine(reduced, np.hstack([fields.parameters, extras]), self.model)

    def refine(self, reduced: Array, start: Array, model: Model) -> Fields:
        """Levenberg-Marquardt within bounds, with the amplitude solved at every step."""
        low = np.array([*self._low, *(extra.low for extra in model.extras)])
        high = np.array([*self._high, *(extra.high for extra in model.extras)])
        data, lengths = _unit_rows(reduced)
        best = start.copy()
        state = self._linearised(data, best, model)
        loss, amplitude, prediction, gradient, curvature = state
        damping = np.full(len(data), 1e-3)
        active = np.flatnonzero(amplitude > 0)
        for _ in range(_MOST_STEPS):
            here, slope = best[active], gradient[active]
            free = ~(((here <= low) & (slope < 0)) | ((here >= high) & (slope > 0)))
            step = _step(slope, curvature[active], damping[active], free)
            promised = np.einsum("up,up->u", step, slope)
            going = promised > _SETTLED * loss[active] + 1e-11
            active, step, promised = active[going], step[going], promised[going]
            if not len(active):
                break
            trial = np.clip(best[active] + step, low, high)
            tried = self._linearised(data[active], trial, model)
            gain = (loss[active] - tried[0]) / promised
            better = gain > 0
            best[active[better]] = trial[better]
            for kept, new in zip(state, tried, strict=True):
                kept[active[better]] = new[better]
            raised = np.maximum(damping[active] * np.where(better, 2, 6), 0.05)
            damping[active] = np.where(gain > 0.3, damping[active] / 4, raised)
        return Fields(best, amplitude * lengths, prediction * lengths[:, None])

    def _linearised(self, data: Array, fields: Array, model: Model) -> tuple[Array, ...]:
        """The loss, amplitude, prediction, and normal equations by variable projection."""
        responses = model.responses(self.design, fields).astype(float)
        products = responses @ responses.transpose(0, 2, 1)
        with_data = (responses @ data[:, :, None])[:, :, 0]
        seen = products[:, 0, 0] > self._least_power
        power = np.where(seen, products[:, 0, 0], 1)
        amplitude = np.maximum(with_data[:, 0], 0) * seen / power
        along = products[:, 0, 1:]
        gradient = amplitude[:, None] * (with_data[:, 1:] - amplitude[:, None] * along)
        curvature = products[:, 1:, 1:] - along[:, :, None] * (along / power[:, None])[:, None]
        return (
            1 - amplitude * with_data[:, 0],
            amplitude,
            amplitude[:, None] * responses[:, 0],
            gradient,
            amplitude[:, None, None] ** 2 * curvature,
        )


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(rows, axis=1)
    return rows / np.where(lengths, lengths, 1)[:, None], lengths


def _step(gradient: Array, curvature: Array, damping: Array, free: Array) -> Array:
    """The damped Gauss-Newton step (units, parameters) in the parameters that are free."""
    matrix = curvature * (free[:, :, None] & free[:, None])
    diagonal = np.einsum("upp->up", matrix)
    # The mean keeps a parameter that hardly matters from taking a huge step.
    scale = diagonal + 0.1 * diagonal.mean(axis=1, keepdims=True)
    diagonal += damping[:, None] * scale + 1e-12
    return np.linalg.solve(matrix, (gradient * free)[:, :, None])[:, :, 0]
