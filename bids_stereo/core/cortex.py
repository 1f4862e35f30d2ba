"""The cortex as meshes. Depth runs from 0 at white matter to 1 at the pia, everywhere."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bids_stereo.core.space import Array, Volume

HEMISPHERES = ("L", "R")  # in images, 1 and 2
CSF, GREY, WHITE = 1, 2, 3  # in images of tissues; 0 is outside or unknown
LEAST_THICKNESS_MM = 0.3

DepthModel: TypeAlias = Literal["equivol", "equidist"]


@dataclass(frozen=True, eq=False)
class Cortex:
    """A hemisphere, or an open piece of one, as two meshes with matching vertices."""

    white_mm: Array  # (vertices, 3)
    pial_mm: Array  # (vertices, 3)
    faces: Array  # (triangles, 3), anticlockwise as seen from outside

    @property
    def mid_mm(self) -> Array:
        return (self.white_mm + self.pial_mm) / 2

    @property
    def thickness_mm(self) -> Array:
        return np.linalg.norm(self.pial_mm - self.white_mm, axis=1)

    @property
    def has_grey(self) -> Array:
        """False on the medial wall, where the two meshes coincide."""
        return self.thickness_mm >= LEAST_THICKNESS_MM


@dataclass(frozen=True, eq=False)
class Patch:
    """A piece of cortex laid flat, as seen from outside. A vertex on a cut occurs twice."""

    vertices: Array  # (points,) indices into the hemisphere's vertices
    faces: Array  # (triangles, 3) indices into ``vertices``
    xy_mm: Array  # (points, 2)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """A brain's tissues. All arrays lie on the grid of ``t1w``."""

    t1w: Volume  # corrected for the bias field
    probabilities: Array  # (x, y, z, 3) of CSF, grey and white; all 0 outside the brain mask
    hemispheres: Array  # 1 and 2 in the left and right cerebrum with its CSF; 0 in the cerebellum
    interior: Array  # ventricles and deep nuclei: inside the white surface, whatever their tissue
    fixed: Array  # CSF, GREY or WHITE where a hand-made correction or a dura mask decided; else 0
