"""pycortex's S1, made harder in known ways, and scored against its published surfaces."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from bids_stereo.core.space import Volume, apply_affine
from bids_stereo.preproc.resample import sample

STEPS_MM = np.arange(-3, 3.01, 0.1)


def surfaces(folder, side, moved):
    """White and pial vertices of "lh" or "rh" off the medial wall, and which are occipital."""
    white, pial = (
        nib.load(folder / "surfaces" / f"{kind}_{side}.gii").agg_data()[0] for kind in ("wm", "pia")
    )
    has_grey = np.linalg.norm(pial - white, axis=1) > 1
    occipital = white[has_grey, 1] < white[:, 1].min() + 35
    return apply_affine(moved, white[has_grey]), apply_affine(moved, pial[has_grey]), occipital


def tilt():
    moved = np.eye(4)
    moved[:3, :3] = Rotation.from_euler("xyz", [20, 8, -12], degrees=True).as_matrix()
    moved[:3, 3] = [40, -60, 25]
    return moved


def restored(image):
    """The same head in the same place, stored with the other handedness and axis order."""
    new_to_old = np.array(
        [[0, 0, -1, image.data.shape[0] - 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    )
    return Volume(image.data[::-1].transpose(1, 2, 0), image.affine @ new_to_old)


def biased(image):
    """Bright in the middle and at the back, as at 7 T: about threefold across the brain."""
    offset_mm = image.grid.points() - image.grid.center_mm
    gain = np.exp(-offset_mm[:, 1] / 200 - (offset_mm**2).sum(axis=1) / 130**2)
    return image.like((image.data * gain.reshape(image.data.shape)).astype(np.float32))


def like_mp2rage(image):
    """Grey matter at half of white, CSF near 0 and fat no brighter than the scale's end."""
    white = np.percentile(image.data[image.data > 0.1 * image.data.max()], 85)
    curve = np.interp(image.data / white, [0, 0.3, 0.7, 1, 1.5], [0, 200, 1500, 3000, 4095])
    return image.like(curve.astype(np.float32))


def labelled_share(found, points, hemisphere):
    return np.mean(sample(found.t1w.like(found.hemispheres), points, "nearest") == hemisphere)


def border_error_mm(found, white, pial):
    """The median distance from white vertices, along their columns, to our white border."""
    outward = (pial - white) / np.linalg.norm(pial - white, axis=1, keepdims=True)
    points = white[:, None] + STEPS_MM[:, None] * outward[:, None]
    inside = sample(found.t1w.like(found.probabilities[..., 2]), points) > 0.5
    crossings = np.where(inside[:, :-1] & ~inside[:, 1:], np.abs(STEPS_MM[:-1] + 0.05), np.inf)
    return np.median(crossings.min(axis=1))
