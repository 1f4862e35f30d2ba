"""The parts of a template brain, and where they lie in a participant's image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage.segmentation import watershed

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Grid, Volume, apply_affine
from bids_stereo.preproc.resample import resample, sample
from bids_stereo.preproc.segmentation import toolkit
from bids_stereo.preproc.segmentation.voxels import (
    box_around,
    carried,
    coarse,
    cropped,
    grown,
    main_parts,
    shrunk,
    volume_ml,
)

HINDBRAIN = 3  # cerebellum and brainstem; 1 and 2 are the left and right cerebrum

_FIT_MM = 4.0
_PITCHES_DEG = (0, -25, 25)  # how heads lie in scanners
_LEAST_BRAIN_ML = 600  # about that of an infant of three months
_SCALES = (0.65, 1.25)  # of a brain's axes to the template's, which is larger than most
_LEAST_COVERAGE = 0.85
_LEAST_AFFINE_MATCH = 0.35
_LEAST_MATCH = 0.6
_REMEDY = "Give a T1-weighted image of the whole brain."


@dataclass(frozen=True, eq=False)
class Atlas:
    """A template's parts, all on the grid of ``t1w``."""

    t1w: Volume  # 0 outside the brain
    parts: Array  # 1, 2 or HINDBRAIN in the brain, and 0 outside
    deep: Array  # well inside the white surface
    interior: Array  # ventricles and deep nuclei


@dataclass(frozen=True, eq=False)
class Placement:
    """A map from a participant's world to the template's."""

    image_to_template: Array
    shift_mm: Volume  # (x, y, z, 3), added after the matrix
    match: float  # the correlation of the two images inside the brain
    coverage: float  # the share of the brain that is in view

    def pull(self, atlas: Atlas, grid: Grid) -> Atlas:
        """The atlas on a grid in the participant's world."""
        points = apply_affine(self.image_to_template, grid.points()).reshape(*grid.shape, 3)
        points += np.nan_to_num(sample(self.shift_mm, points))
        t1w, parts, deep, interior = (
            np.nan_to_num(sample(atlas.t1w.like(data.astype(np.float32)), points, "nearest"))
            for data in (atlas.t1w.data, atlas.parts, atlas.deep, atlas.interior)
        )
        return Atlas(Volume(t1w, grid.affine), parts.astype(np.uint8), deep > 0, interior > 0)


def make_atlas(t1w: Volume, white: Volume, cortices: Sequence[Cortex]) -> Atlas:
    """Divide a template by the average surfaces that lie in its world.

    The surfaces fit only to a few mm, so they give seeds, which spread to the dark clefts.
    """
    image = coarse(t1w, 2.0)
    image = image.like(np.nan_to_num(image.data))
    brain = ndimage.binary_fill_holes(carried(t1w.like(t1w.data > 0), image.grid))
    box = box_around(brain, 8)
    image, brain = cropped(image, box), brain[box]
    voxel_mm, points = image.grid.voxel_mm, image.grid.points(brain)
    inside, to_cortex_mm = np.zeros(brain.shape, bool), np.zeros(brain.shape)
    inside[brain] = np.any([_inside(c.white_mm, c.faces, points) for c in cortices], axis=0)
    grey_mm = np.concatenate([c.mid_mm[c.thickness_mm > 1] for c in cortices])
    to_cortex_mm[brain] = KDTree(grey_mm).query(points, distance_upper_bound=12)[0]
    x, y, z = image.grid.points().T.reshape(3, *brain.shape)
    inside = main_parts(inside, inside)
    # The box keeps out the corners of the cerebrum that the average surfaces do not reach.
    far = brain & (to_cortex_mm > 7) & ~grown(inside, 2, voxel_mm) & (y < -12) & (z < -8)
    seeds = np.where(main_parts(far, far), 2, inside | (brain & (to_cortex_mm < 2.5)))
    hindbrain = watershed(-image.data, seeds, mask=brain) == 2
    parts = np.where(hindbrain, HINDBRAIN, np.where(x < 0, 1, 2)) * brain
    deep = brain & ~hindbrain & grown(inside, 2, voxel_mm) & (to_cortex_mm > 4.5)
    nuclei = deep & (to_cortex_mm > 6) & (resample(white, image.grid).data < 0.7)
    interior = deep & grown(main_parts(nuclei, nuclei), 4, voxel_mm)
    return Atlas(image, parts.astype(np.uint8), deep, interior)


def _inside(vertices_mm: Array, faces: Array, points: Array) -> Array:
    """Whether points lie behind the nearest triangle of a closed mesh."""
    corners = vertices_mm[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    centres = corners.mean(axis=1)
    distance, nearest = KDTree(centres).query(points, distance_upper_bound=20)
    nearest = np.minimum(nearest, len(faces) - 1)
    return np.isfinite(distance) & (((points - centres[nearest]) * normals[nearest]).sum(1) < 0)


def place(atlas: Atlas, image: Volume, rough: Array) -> Placement:
    """Register the atlas to a bias-corrected head, in which ``rough`` is about the brain.

    Raises Unworkable, before the slow warp where possible, if the template does not fit.
    """
    size_ml = volume_ml(rough, image.grid)
    if size_ml < _LEAST_BRAIN_ML:
        raise Unworkable(f"The brain in view measures only {size_ml:.0f} ml.", _REMEDY)
    template = coarse(atlas.t1w, _FIT_MM)
    brain = carried(atlas.t1w.like(atlas.parts > 0), template.grid)
    head, voxel_mm = coarse(image, _FIT_MM), template.grid.voxel_mm
    core = shrunk(brain, _FIT_MM, voxel_mm)
    centre_mm = image.grid.points(rough).mean(axis=0)
    template_to_image = _fit_linear(template, brain, head, centre_mm)
    moved = resample(head, template.grid, template_to_image)
    # The template has no scalp, so the warp must see none; but it must see all of the cortex.
    wide = grown(rough, 3, image.grid.voxel_mm).astype(np.float32)
    kept = resample(image.like(wide), template.grid, template_to_image).data
    keep = np.maximum(np.nan_to_num(kept) * grown(brain, 6, voxel_mm), shrunk(brain, 9, voxel_mm))
    stripped = np.where(np.isnan(moved.data), _matched(template, moved, core), moved.data * keep)
    shift_mm = toolkit.fit_warp(moved.like(stripped), template)
    warped = sample(template, template.grid.points(core) + shift_mm.data[core])
    match = _correlation(moved.data[core], warped)
    if not match >= _LEAST_MATCH:
        raise Unworkable(f"The warped template correlates at only {match:.2f}.", _REMEDY)
    coverage = float(np.isfinite(moved.data[brain]).mean())
    return Placement(np.linalg.inv(template_to_image), shift_mm, match, coverage)


def _matched(template: Volume, moved: Volume, core: Array) -> Array:
    """The template in the image's units: a stand-in, for the warp, where nothing was measured."""
    return template.data * np.nanmedian(moved.data[core]) / np.median(template.data[core])


def _fit_linear(template: Volume, brain: Array, head: Volume, centre_mm: Array) -> Array:
    """``template_to_head`` from the first start that ends in a fit."""
    voxel_mm = template.grid.voxel_mm
    around, core = grown(brain, _FIT_MM, voxel_mm), shrunk(brain, _FIT_MM, voxel_mm)
    for pitch_deg in _PITCHES_DEG:
        start = np.eye(4)
        start[:3, :3] = 0.92 * Rotation.from_euler("x", pitch_deg, degrees=True).as_matrix()
        start[:3, 3] = centre_mm - start[:3, :3] @ template.grid.points(brain).mean(axis=0)
        try:
            fitted = toolkit.fit_affine(template, around, head, start)
        except RuntimeError:  # ANTs gives up when the images cease to overlap
            continue
        values = resample(head, template.grid, fitted).data[core]
        scales = np.linalg.svd(fitted[:3, :3], compute_uv=False)
        if (
            np.linalg.det(fitted) > 0
            and _SCALES[0] < scales.min() <= scales.max() < _SCALES[1]
            and np.isfinite(values).mean() >= _LEAST_COVERAGE
            and _correlation(values, template.data[core]) >= _LEAST_AFFINE_MATCH
        ):
            return fitted
    raise Unworkable("No placement of the template matches a whole brain in the image.", _REMEDY)


def _correlation(first: Array, second: Array) -> float:
    both = np.isfinite(first + second)
    return float(np.corrcoef(first[both], second[both])[0, 1])
