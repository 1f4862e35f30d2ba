"""Rigid registration of an EPI reference, often a thin slab, to another image, by intensity."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.orientation import upright
from bids_stereo.core.space import Array, Volume, apply_affine
from bids_stereo.preproc.local_correlation import Blocks, Scale, cut_blocks, shrink
from bids_stereo.preproc.masks import head_mask
from bids_stereo.preproc.rigid import displacement_mm

COARSEST_MM = 5.0
FIT_SAMPLES = 120_000
SEARCH_SAMPLES = 8_000
SEARCH_MM = 40.0
SEARCH_DEGREES = 12.0
LEAST_OVERLAP = 0.5
RIM_MM = 2.0


@dataclass(frozen=True, eq=False)
class Registration:
    """A rigid fit and the evidence on it. Trust it only if ``doubts`` is empty."""

    fixed_to_moving: Array
    moved_mm: float  # RMS over the fixed tissue, from the start
    similarity_start: float
    similarity: float  # mean squared local correlation, 0 to 1
    overlap: float  # share of the fixed tissue inside the moving image
    error_mm: float  # estimated RMS error over the fixed tissue
    distinctness: float  # above 1 if the tissue matches better here than at any nearby shift
    found: bool  # whether this is the place, if perhaps only roughly; if not, there are doubts
    doubts: tuple[str, ...]  # whole sentences


def register(
    fixed: Volume,
    moving: Volume,
    *,
    same_contrast: bool,
    start: Array | None = None,
    search: bool = True,
) -> Registration:
    """Find the rigid ``fixed_to_moving`` of two 3-D images, in which NaN is unmeasured.

    The fit begins at ``start`` (by default the headers) and never ends worse. With ``search``,
    other starts are tried if that fit is in doubt. A single slice moves only within its plane.
    """
    start = np.eye(4) if start is None else np.asarray(start, float)
    _check(fixed, moving, start)
    scales, sharp = _scales(upright(fixed), upright(moving), same_contrast)
    finest = scales[-1]
    fit = _judge(scales, sharp, start, _descend(scales, start))
    for lattice in (_near_poses, _far_poses) if search else ():
        if not fit.doubts:
            break
        coarse = scales[0].at_most(SEARCH_SAMPLES)
        rival = _judge(scales, sharp, start, _search(coarse, scales, lattice(coarse, start)))
        old, new = (finest.similarity(finest.values(f.fixed_to_moving)) for f in (fit, rival))
        # A place that is itself in doubt must be much better to be worth leaving the start for.
        if new > old * (1.5 if rival.doubts else 1):
            fit = rival
    return fit


def _check(fixed: Volume, moving: Volume, start: Array) -> None:
    for name, image in (("fixed", fixed), ("moving", moving)):
        if image.data.ndim != 3 or sorted(image.data.shape)[1] < 8:
            raise Unworkable(
                f"The {name} image of a registration has the shape {image.data.shape}.",
                "Give one volume, at least 8 voxels wide along two axes.",
            )
        measured = image.data[np.isfinite(image.data)]
        if not measured.size or measured.min() == measured.max():
            raise Unworkable(
                f"The {name} image of a registration is constant or empty.",
                "Check that the image was converted and copied whole.",
            )
    if start.shape != (4, 4) or not np.isfinite(start).all() or np.linalg.det(start) < 1e-6:
        raise Unworkable(
            "The start of a registration is not a 4 x 4 matrix that keeps left and right.",
            "Give a rigid transform, or none to start from the headers.",
        )


def _interior(epi: Volume) -> tuple[Array, Array]:
    """Masks of the brain without its rim, and with its outline.

    The dim parts of the head are in neither: EPI shows scalp and ghosts out of place.
    """
    head = head_mask(epi)
    voxel_mm = epi.grid.voxel_mm
    smooth = shrink(epi, 0.7 * voxel_mm.min(), 0, 0.05).data
    smooth = np.where(head & (smooth > 0), smooth / np.nanmax(smooth), 0)
    # The local mean, weighted by brightness, follows the coil's bias but not the dark skull.
    squares, sums = (shrink(epi.like(smooth**power), 10.0, 0, 0.01).data for power in (2, 1))
    bright = ndimage.binary_fill_holes(smooth * sums > 0.45 * squares)
    rim = np.ceil(RIM_MM / voxel_mm).astype(int)
    # A gap in the measurement is no edge of the brain.
    gaps = ~np.isfinite(epi.data)
    inner = _large_parts(ndimage.minimum_filter(bright | gaps, 2 * rim + 1) & bright)
    return inner, ndimage.maximum_filter(inner, 2 * rim + 3)


def _large_parts(mask: Array) -> Array:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > 0.2 * sizes.max())[labels]


def _scales(fixed: Volume, moving: Volume, same_contrast: bool) -> tuple[list[Blocks], Blocks]:
    """The pair from coarse to fine, for fitting, and the sharp interior, for judging.

    The outline guides the coarse scales. But it looks alike in all heads, and EPI and T1w draw it
    in different places (fluid is bright in one, dark in the other). So only the interior judges a
    fit, and between contrasts it also finishes it. Within one contrast, a blurred scale finishes
    better: it tames noise in the slopes and hides the error of interpolation.
    """
    # Blurring is several times faster in C order.
    fixed, moving = (v.like(np.ascontiguousarray(v.data, np.float32)) for v in (fixed, moving))
    finest_mm = float(max(np.median(fixed.grid.voxel_mm), np.median(moving.grid.voxel_mm)))
    width_mm = np.median(fixed.grid.voxel_mm * fixed.grid.shape)
    coarsest_mm = max(min(COARSEST_MM, width_mm / 16), 1.5 * finest_mm)
    count = 1 + int(np.ceil(np.log2(coarsest_mm / finest_mm)))
    inner, outlined = _interior(fixed)

    def cut(tissue: Array, mm: float, blur: float, support: float) -> Blocks:
        scale = Scale(float(mm), blur * mm, support)
        return cut_blocks(fixed, tissue, moving, scale, same_contrast).at_most(FIT_SAMPLES)

    # The last scale drops a slab's outer slices, where the blur is lopsided.
    sharp = cut(inner, finest_mm, 0.4, 0.85)
    last = cut(outlined, finest_mm, 1.0, 0.85) if same_contrast else sharp
    if min(len(sharp.used), len(last.used)) < 2:
        raise Unworkable(
            "The fixed image of a registration shows too little tissue to be aligned.",
            "Check the image, or give the registration by hand.",
        )
    spacings_mm = np.geomspace(coarsest_mm, finest_mm, count)[:-1]
    scales = [*(cut(outlined, mm, 0.6, 0.3) for mm in spacings_mm), last]
    return [scale for scale in scales if len(scale.used) >= 2], sharp


def _best(scale: Blocks, poses: list[Array], count: int) -> list[Array]:
    """The ``count`` most similar poses that differ from each other."""
    scores = np.array([scale.similarity(scale.values(pose)) for pose in poses])
    centers = scale.centers_mm
    chosen: list[Array] = []
    for index in np.argsort(-scores, kind="stable"):
        if all(displacement_mm(poses[index], c, centers) > scale.spacing_mm for c in chosen):
            chosen.append(poses[index])
        if len(chosen) == count:
            break
    return chosen


def _descend(scales: list[Blocks], start: Array) -> Array:
    """Climb from coarse to fine. A coarse scale can lead a thin slab astray, so each scale also
    tries the start itself, if that looks better."""
    pose = start
    for scale in scales:
        pose = scale.climb(_best(scale, [pose, start], 1)[0])
    return pose


def _near_poses(coarse: Blocks, start: Array) -> list[Array]:
    """A lattice of shifts around the start, each with small turns."""
    axes = len(coarse.shifts)
    line = np.linspace(-SEARCH_MM, SEARCH_MM, 9)
    shifts = [s for s in product(line, repeat=axes) if np.linalg.norm(s) <= 1.1 * SEARCH_MM]
    unit = np.eye(coarse.freedom.shape[1] - axes)
    turns = np.radians(SEARCH_DEGREES) * np.vstack([0 * unit[0], unit, -unit])
    return [start @ coarse.move(np.r_[shift, turn]) for shift in shifts for turn in turns]


def _far_poses(coarse: Blocks, start: Array) -> list[Array]:
    """The start, shifted all over the moving head: two sessions need not share an origin."""
    thinned = shrink(coarse.moving, SEARCH_MM / 8, SEARCH_MM / 4, 0.1)
    places = thinned.grid.points(thinned.data >= np.nanmean(thinned.data))
    offsets = apply_affine(np.linalg.inv(start), places) - coarse.center_mm
    return [start, *(start @ coarse.move(a) for a in offsets @ coarse.freedom[:3])]


def _search(coarse: Blocks, scales: list[Blocks], poses: list[Array]) -> Array:
    """Let the best of many poses climb, fewer at each scale."""
    poses = [coarse.climb(pose, 15) for pose in _best(coarse, poses, 40)]
    count = 8
    for scale in scales[1:]:
        few = scale.at_most(4 * SEARCH_SAMPLES)
        poses = [few.climb(pose, 15) for pose in _best(few, poses, count)]
        count = max(count // 2, 2)
    return scales[-1].climb(_best(scales[-1], poses, 1)[0])


def _error_mm(finest: Blocks, pose: Array) -> float:
    """Half the RMS disagreement of fits to opposite halves of the tissue.

    Each half has at least twice the variance of the whole, so half their difference is at least
    the whole's error. It also shows distortion, under which the halves want different places.
    """
    centers = finest.centers_mm
    offsets = centers - centers.mean(axis=0)
    gaps = []
    for axis in np.linalg.svd(offsets, full_matrices=False)[2][:2]:
        halves = np.array_split(np.argsort(offsets @ axis), 2)
        first, second = (finest.part(half).climb(pose, 12) for half in halves)
        gaps.append(displacement_mm(first, second, centers))
    return float(np.sqrt(np.mean(np.square(gaps))) / 2)


def _distinctness(finest: Blocks, pose: Array) -> float:
    """The similarity at ``pose`` over what it would be if each block took its best nearby shift.

    The outline of any head matches that of any other, but as well after sliding along itself, and
    a chance match is beaten by the best of several other chances. Only the same folds in the same
    place, block after block, bring the ratio above 1.
    """
    values = finest.values(pose)
    shifts = max(2.5 * finest.spacing_mm, 4.0) * np.vstack([finest.shifts, -finest.shifts])
    shifted = [finest.squared_correlations(finest.values(pose @ finest.move(s))) for s in shifts]
    count = np.isfinite(values).sum(axis=1)
    rivals = np.max(shifted, axis=0) @ count
    return float(finest.squared_correlations(values) @ count / rivals) if rivals > 0 else 0.0


def _mirror_fits_better(scales: list[Blocks], sharp: Blocks, pose: Array) -> bool:
    """Whether swapping left and right helps. A brain is symmetric enough to fit its mirror image
    distinctly, so only the comparison shows a flipped header."""
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = 2 * apply_affine(pose, sharp.center_mm)[0]
    mirrored = flip @ pose
    for scale in scales:
        mirrored = scale.at_most(2 * SEARCH_SAMPLES).climb(mirrored, 15)
    return sharp.similarity(sharp.values(mirrored)) > 1.2 * sharp.similarity(sharp.values(pose))


def _judge(scales: list[Blocks], sharp: Blocks, start: Array, pose: Array) -> Registration:
    """Keep the better of ``start`` and ``pose``, and weigh the evidence for it."""
    finest = scales[-1]
    before, after = finest.values(start), finest.values(pose)
    shared = np.where(np.isfinite(after), before, np.nan)
    # A slab that truly moved loses its outer slices. That must not count against the fit, so the
    # two are compared on the same tissue, unless the fit gave up much of it.
    if np.isfinite(shared).sum() >= LEAST_OVERLAP * np.isfinite(before).sum():
        before = shared
    similarity_start, similarity = finest.similarity(before), finest.similarity(after)
    if similarity < similarity_start:
        pose, after = start, finest.values(start)
        similarity = similarity_start = finest.similarity(after)
    overlap = float(np.isfinite(after).sum() / finest.used.sum())
    error_mm, distinctness = _error_mm(finest, pose), _distinctness(sharp, pose)
    doubts = []
    if overlap < LEAST_OVERLAP:
        doubts.append(f"Only {overlap:.0%} of the tissue lies inside the other image.")
    # The fewer the blocks, the higher a ratio chance can reach.
    if distinctness < 1 + 2 / np.sqrt(max(overlap * len(sharp.used), 1)):
        doubts.append(
            "There is no distinct optimum: the tissue matches as well a few mm away. The images "
            "may be far apart, mirrored, very noisy or distorted, or of different heads."
        )
    elif _mirror_fits_better(scales, sharp, pose):
        doubts.append(
            "The mirror image fits better: left and right are probably swapped in one header."
        )
    found = not doubts
    if error_mm > finest.spacing_mm * (0.5 if finest.same_contrast else 1):
        doubts.append(
            "Fits to separate halves of the image disagree, which leaves an error of about "
            f"{error_mm:.1f} mm."
        )
    moved_mm = float(displacement_mm(start, pose, finest.points[finest.used]))
    evidence = (similarity_start, similarity, overlap, error_mm, distinctness, found)
    return Registration(pose, moved_mm, *evidence, tuple(doubts))
