"""Pictures of receptive fields by task: a panel for each region, a colour for each task."""

from collections.abc import Callable, Mapping, Sequence
from textwrap import fill
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bids_stereo.analysis.prf.conditions import SizeCurve
from bids_stereo.core.results import ResultRow
from bids_stereo.core.space import Array
from bids_stereo.reports.figures import style

T = TypeVar("T")
_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)
_COLUMNS = 4
_ROW_PX = 270


def _panels(
    regions: Mapping[str, Mapping[str, T]],
    tasks: Sequence[str],
    draw: Callable[[Axes, T, str, int], None],
    labels: tuple[str, str],
) -> bytes:
    """``draw`` takes a panel, a task's entry, and the task's colour and place in ``tasks``."""
    columns = min(len(regions), _COLUMNS)
    top, width = 40 + 24 * -(-len(tasks) // _COLUMNS), min((style.WIDTH_PX - 20) / columns, 540)
    figure = style.new_figure(top + _ROW_PX * -(-len(regions) // columns) - 20)
    left = (style.WIDTH_PX - columns * width) / 2 + 62
    colours = {task: _COLOURS[place % len(_COLOURS)] for place, task in enumerate(tasks)}
    for place, (region, entries) in enumerate(regions.items()):
        row, column = divmod(place, columns)
        box = (left + column * width, top + row * _ROW_PX, width - 75, _ROW_PX - 80)
        axes = style.add_axes(figure, box)
        for task, entry in entries.items():
            draw(axes, entry, colours[task], tasks.index(task))
        axes.set(xlabel=labels[0], ylabel="" if column else labels[1])
        axes.set_title(fill(region, 26, max_lines=1), color=style.INK, fontsize=style.FONT_PT + 1)
    shown = [task for task in tasks if any(task in entries for entries in regions.values())]
    marks = [Patch(color=colours[task]) for task in shown]
    figure.legend(marks, shown, loc="upper center", ncols=_COLUMNS, frameon=False)
    return style.encode(figure)


def size_curves(regions: Mapping[str, Mapping[str, SizeCurve]], tasks: Sequence[str]) -> bytes:
    """Binned sizes and their lines, on the same scales in every panel."""
    curves = [curve for own in regions.values() for curve in own.values()]
    right = max(curve.eccentricity_deg.max() for curve in curves)
    top = max(curve.sigma_deg.max() for curve in curves)

    def draw(axes: Axes, curve: SizeCurve, colour: str, _: int) -> None:
        axes.plot(curve.eccentricity_deg, curve.sigma_deg, "o", color=colour, markersize=4)
        if curve.line:
            ends = curve.eccentricity_deg[[0, -1]]
            axes.plot(ends, np.polyval(curve.line, ends), color=colour)
        axes.set(xlim=(0, 1.08 * right), ylim=(0, 1.1 * top))

    return _panels(regions, tasks, draw, ("Eccentricity (degrees)", "Size, sigma (degrees)"))


def size_ratios(regions: Mapping[str, Mapping[str, ResultRow]], tasks: Sequence[str]) -> bytes:
    """Ratios with their intervals; an open point has none."""

    def draw(axes: Axes, row: ResultRow, colour: str, place: int) -> None:
        tested = row.p is not None
        axes.axhline(1, color=style.MUTED, linestyle="--", linewidth=1)
        axes.plot([place] * 2, np.array([row.ci_low, row.ci_high], float), color=colour)
        face = colour if tested else "white"
        axes.plot(place, np.array(row.value, float), "o", color=colour, markerfacecolor=face)
        axes.set(xlim=(-0.5, len(tasks) - 0.5), xticks=[])

    return _panels(regions, tasks, draw, ("", "Size over the reference's"))


def ccnorm_distributions(regions: Mapping[str, Mapping[str, Array]], tasks: Sequence[str]) -> bytes:
    """Cumulative distributions, whose greatest gap is the Kolmogorov-Smirnov distance."""

    def draw(axes: Axes, values: Array, colour: str, _: int) -> None:
        shares = np.linspace(0, 1, 201)
        axes.plot(np.quantile(values, shares), shares, color=colour)
        axes.set(xlim=(-0.2, 1.4), ylim=(0, 1))

    return _panels(regions, tasks, draw, ("CCnorm", "Cumulative share"))
