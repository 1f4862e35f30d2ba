"""The group's depth models over the participants' profiles."""

from collections.abc import Mapping

from bids_stereo.core.space import Array
from bids_stereo.reports.figures import style

_COLOURS = {"linear": style.BLUE, "quadratic": style.VERMILION}


def depth_models(
    depths: Array,
    profiles: Array,
    bands: Mapping[str, Array],
    peak: tuple[float, float, float] | None,
    *,
    label: str,
) -> bytes:
    """Profiles (participants, depths) as measured, and moved to one mean so that shapes show.

    A band's rows are depth, mean and two limits. ``peak`` is a depth and its limits.
    """
    figure = style.new_figure(390)
    left, right = (style.add_axes(figure, (x, 66, 440, 260)) for x in (90, 630))
    levelled = profiles - profiles.mean(axis=1, keepdims=True) + profiles.mean()
    panels = ((left, profiles, "As measured"), (right, levelled, "Moved to the group's mean"))
    for axes, values, title in panels:
        own = axes.plot(depths, values.T, color=style.MUTED, linewidth=0.8, alpha=0.5)
        (mean,) = axes.plot(depths, values.mean(axis=0), "o", color=style.INK, zorder=4)
        axes.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0\nwhite matter", "", "0.5", "", "1\npia"])
        axes.set(xlim=(-0.04, 1.04), ylabel=label)
        axes.set_xlabel("Depth", labelpad=-8)
        axes.set_title(title, color=style.INK, fontsize=style.FONT_PT + 1)
    own[0].set_label("Participant")
    mean.set_label("Mean")
    for name, (grid, curve, low, high) in bands.items():
        left.fill_between(grid, low, high, color=_COLOURS[name], alpha=0.14, linewidth=0)
        left.plot(grid, curve, color=_COLOURS[name], linewidth=2)
        right.plot(grid, curve, color=_COLOURS[name], linewidth=2, label=f"The {name} model")
    if peak:
        right.axvspan(peak[1], peak[2], color=style.YELLOW, alpha=0.3, linewidth=0)
        right.axvline(peak[0], color=style.INK, linestyle="--", linewidth=1, label="Peak")
    figure.legend(loc="upper center", ncols=5, frameon=False, fontsize=style.FONT_PT)
    return style.encode(figure)
