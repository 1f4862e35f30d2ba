"""Histograms of preferred disparity."""

from collections.abc import Mapping

import numpy as np

from bids_stereo.core.space import Array
from bids_stereo.reports.figures import style

_COLUMNS = 3
_ROW_PX = 250


def preference_histograms(levels_arcmin: Array, shares: Mapping[str, Array]) -> bytes:
    """For each region, the share of its voxels that prefer each level."""
    columns = min(len(shares), _COLUMNS)
    cell = min((style.WIDTH_PX - 40) / columns, 520)
    figure = style.new_figure(_ROW_PX * -(-len(shares) // columns) + 6)
    colours = np.where(levels_arcmin < 0, style.BLUE, style.VERMILION)
    colours[levels_arcmin == 0] = style.MUTED
    chance, step = 1 / len(levels_arcmin), -(-len(levels_arcmin) // 9)
    for place, (region, own) in enumerate(shares.items()):
        row, column = divmod(place, columns)
        left = (style.WIDTH_PX - columns * cell) / 2 + column * cell + 66
        axes = style.add_axes(figure, (left, _ROW_PX * row + 30, cell - 86, _ROW_PX - 80))
        places = np.arange(len(own))
        axes.bar(places, own, color=colours.tolist())
        axes.axhline(chance, color=style.INK, linestyle="--", linewidth=1)
        axes.set_xticks(places[::step], [f"{level:g}" for level in levels_arcmin[::step]])
        axes.set(ylim=(0, 1.15 * max(map(max, shares.values()))), ylabel="Share of voxels")
        axes.set_xlabel("Preferred disparity (arcmin; negative is near)")
        axes.set_title(region, color=style.INK, fontsize=style.FONT_PT + 1)
    return style.encode(figure)
