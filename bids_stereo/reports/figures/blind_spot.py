"""An eye map in the visual field."""

import numpy as np
from matplotlib.patches import Circle, Ellipse, Patch

from bids_stereo.analysis.odc.blind_spot import CENTRE_DEG, RADII_DEG, SIDES
from bids_stereo.core.space import Array
from bids_stereo.reports.figures import style


def eyes_in_field(values: Array, reach_deg: float, radius_deg: float, label: str) -> bytes:
    """Values (y, x) out to ``reach_deg``, with the blind spots and the edge of the mapped field."""
    figure = style.new_figure(540)
    axes = style.add_axes(figure, (190, 20, 465, 465))
    sizes = np.abs(style.finite(values))
    limit = max(float(np.percentile(sizes, 99.5)), 1e-9) if sizes.size else 1.0
    edges = (-reach_deg, reach_deg, -reach_deg, reach_deg)
    image = axes.imshow(
        values, style.DIVERGING, vmin=-limit, vmax=limit, origin="lower", extent=edges
    )
    for sign in SIDES.values():
        centre = (sign * CENTRE_DEG[0], CENTRE_DEG[1])
        spot = Ellipse(centre, 2 * RADII_DEG[0], 2 * RADII_DEG[1], fill=False, linewidth=2)
        spot.set(edgecolor=style.GREEN)
        axes.add_artist(spot)
    edge = Circle((0, 0), radius_deg, fill=False, edgecolor=style.ORANGE, linestyle="--")
    axes.add_artist(edge)
    axes.set(xlabel="x (degrees; right is positive)", ylabel="y (degrees; up is positive)")
    style.add_colour_bar(figure, (675, 20, 12, 465), image, label)
    figure.legend(
        [spot, edge, Patch(color=style.MISSING)],
        ["Expected blind spots", "Edge of the mapping stimulus", "No receptive field"],
        loc="center left",
        bbox_to_anchor=(0.71, 0.5),
        frameon=False,
        labelcolor=style.INK,
    )
    return style.encode(figure)
