"""One hemisphere on a grid of its own, as images whose level 0.5 is a boundary of the cortex."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE, Segmentation
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, apply_affine

COARSEST_MM = 1.0
MARGIN_VOXELS = 4
NEIGHBOURHOOD_MM = 6.0  # myelin and the remaining bias vary over centimetres
# How far the T1w may move a boundary from where the labels have it. Labels miss thin blades of
# white matter, whereas what is bright beyond their grey matter is dura or a vessel.
REACH_MM = (2.0, 1.0)  # white, pial; never less than a voxel
NOISE_SIGMA_MM, SULCUS_SIGMA_MM = 0.5, 1.2
DIMMEST_BLADE = 0.7  # from 0 in grey to 1 in white matter
LEAST_TISSUE_MM3 = 100.0


@dataclass(frozen=True, eq=False)
class Fields:
    """Images on a right-handed grid of cubic voxels, with an empty margin."""

    grid: Grid
    white: Array  # the share of each voxel that is inside the white surface
    brain: Array  # the share that is inside the pial surface
    interior: Array
    fixed: Array

    @property
    def voxel_mm(self) -> float:
        return float(self.grid.voxel_mm[0])

    def at(self, image: Array, points_mm: Array) -> Array:
        """Linearly interpolated values at points (n, 3), or along paths (steps, n, 3)."""
        if points_mm.ndim == 3:
            return np.stack([self.at(image, step) for step in points_mm])
        voxels = self.grid.to_voxels(points_mm).T
        return ndimage.map_coordinates(image, voxels, np.float32, order=1, mode="nearest")


def hemisphere_fields(segmentation: Segmentation, label: int) -> Fields:
    """The fields of the hemisphere that has ``label``."""
    source = segmentation.t1w.grid
    grid = _working_grid(source, segmentation.hemispheres == label)
    voxel_mm = float(grid.voxel_mm[0])
    to_source = np.linalg.inv(source.affine) @ grid.affine

    def moved(image: Array, order: int = 1) -> Array:
        image = np.nan_to_num(image.astype(np.float32))
        return ndimage.affine_transform(
            image, to_source, output_shape=grid.shape, order=order, mode="grid-constant"
        )

    own = moved(segmentation.hemispheres == label) > 0.5
    interior = moved(segmentation.interior > 0) > 0.5
    fixed = moved(segmentation.fixed, order=0).astype(np.uint8) * own
    shares = np.stack([moved(segmentation.probabilities[..., n]) for n in range(3)])
    tissues = np.where(shares.sum(axis=0) > 0.5, 1 + shares.argmax(axis=0), 0)
    tissues = np.where(fixed > 0, fixed, tissues * ~interior) * own
    interior &= own
    t1w = moved(segmentation.t1w.data, order=3)
    csf, grey, white = _levels(t1w, tissues, voxel_mm)
    calm = ndimage.gaussian_filter(t1w, NOISE_SIGMA_MM / voxel_mm)
    whiteness = _with_blades((calm - grey) / (white - grey), voxel_mm)
    # Sharpening leaves a wide edge in place, and darkens a sulcus narrower than a voxel.
    sharp = t1w + calm - ndimage.gaussian_filter(t1w, SULCUS_SIGMA_MM / voxel_mm)
    white_reach, pial_reach = np.maximum(REACH_MM, source.voxel_mm.max()) / voxel_mm
    inside_white = _share(whiteness, (tissues == WHITE) | interior, white_reach)
    greyness = (sharp - csf) / (grey - csf)
    inside_pial = _share(greyness, (tissues >= GREY) | interior, pial_reach)
    for share, least in ((inside_white, WHITE), (inside_pial, GREY)):
        share[tissues == 0] = 0
        share[interior] = 1
        share[fixed > 0] = fixed[fixed > 0] >= least
    return Fields(grid, inside_white, inside_pial, interior, fixed)


def _working_grid(source: Grid, mask: Array) -> Grid:
    """A box around ``mask`` along the image's own axes, in the order and sense nearest to RAS."""
    voxel_mm = min(COARSEST_MM, float(source.voxel_mm.min()))
    left, _, right = np.linalg.svd(source.affine[:3, :3] / source.voxel_mm)
    stored = left @ right  # without shear
    x = np.abs(stored[0]).argmax()
    y = np.where(np.arange(3) == x, -1, np.abs(stored[1])).argmax()
    first, second = stored[:, x] * np.sign(stored[0, x]), stored[:, y] * np.sign(stored[1, y])
    axes = np.column_stack([first, second, np.cross(first, second)])
    along_mm = source.points(mask) @ axes
    affine = np.eye(4)
    affine[:3, :3] = axes * voxel_mm
    affine[:3, 3] = axes @ along_mm.min(axis=0)
    margin = MARGIN_VOXELS + round(float(source.voxel_mm.max()) / voxel_mm)
    affine[:3, 3] = apply_affine(affine, np.full(3, -margin))
    nx, ny, nz = (round(extent / voxel_mm) + 1 + 2 * margin for extent in np.ptp(along_mm, axis=0))
    return Grid((nx, ny, nz), affine)


def _levels(t1w: Array, tissues: Array, voxel_mm: float) -> tuple[float, Array, Array]:
    """The intensity of pure CSF, and of the pure grey and white matter near each voxel."""
    for tissue, name in ((GREY, "grey"), (WHITE, "white")):
        if np.count_nonzero(tissues == tissue) * voxel_mm**3 < LEAST_TISSUE_MM3:
            raise Unworkable(
                f"A hemisphere holds almost no {name} matter, so it has no cortex to mesh.",
                "Check the segmentation and its corrections, or give FreeSurfer's surfaces.",
            )
    # Most voxels of sulcal CSF hold some grey matter.
    fluid = t1w[tissues == CSF]
    csf = float(np.percentile(fluid, 25)) if len(fluid) else 0.0
    grey, white = (float(np.median(t1w[tissues == tissue])) for tissue in (GREY, WHITE))
    if not csf < grey < white:
        raise Unworkable(
            "The anatomy does not get brighter from CSF to grey to white matter.",
            "Give a T1-weighted image, and check its segmentation.",
        )
    near_grey = _local_mean(t1w, tissues == GREY, grey, voxel_mm)
    near_white = _local_mean(t1w, tissues == WHITE, white, voxel_mm)
    # Labels that are a little off bias the mean of so thin a sheet, so it is found again.
    sheet = (t1w > (csf + near_grey) / 2) & (t1w < (near_grey + near_white) / 2)
    near_grey = _local_mean(t1w, sheet & (tissues > 0), grey, voxel_mm)
    near_grey = np.maximum(near_grey, (csf + grey) / 2)
    return csf, near_grey, np.maximum(near_white, near_grey + (white - grey) / 4)


def _local_mean(t1w: Array, mask: Array, typical: float, voxel_mm: float) -> Array:
    """The mean of a tissue near each voxel. Its border, which is mixed, counts little."""
    weights = (0.05 * mask + ndimage.binary_erosion(mask)).astype(np.float32)
    sigma = NEIGHBOURHOOD_MM / voxel_mm
    excess = ndimage.gaussian_filter(weights * (t1w - typical), sigma, truncate=3)
    return typical + excess / (ndimage.gaussian_filter(weights, sigma, truncate=3) + 1e-3)


def _with_blades(whiteness: Array, voxel_mm: float) -> Array:
    """A thin blade of white matter is dim, so its boundary is put at half of its own peak."""
    peak = ndimage.maximum_filter(whiteness, 1 + 2 * round(1 / voxel_mm))
    peak = ndimage.gaussian_filter(peak, NOISE_SIGMA_MM / voxel_mm)
    return whiteness / np.clip(peak, DIMMEST_BLADE, 1)


def _share(by_intensity: Array, by_label: Array, reach_voxels: float) -> Array:
    """What the intensity says near the labels' boundary, and what the labels say elsewhere."""
    steps = round(reach_voxels)
    share = np.clip(by_intensity, 0, 1).astype(np.float32)
    share[ndimage.binary_erosion(by_label, iterations=steps)] = 1
    share[~ndimage.binary_dilation(by_label, iterations=steps)] = 0
    return share
