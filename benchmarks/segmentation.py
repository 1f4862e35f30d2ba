"""The segmentation of pycortex's S1, as it is and made harder, against its published surfaces.

Usage: python -m benchmarks.segmentation FOLDER lh|rh CASE...
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.io.images import read_volume
from bids_stereo.io.templates import read_template
from bids_stereo.preproc.segmentation.atlas import make_atlas
from bids_stereo.preproc.segmentation.segment import segment
from bids_stereo.preproc.segmentation.voxels import coarse
from tests.preproc.segmentation import real_head


def stripped(image, folder):
    """What lies within the published pial surfaces and 3 mm around; it has no cerebellum."""
    near = np.zeros(image.data.shape, bool)
    for side in ("lh", "rh"):
        for mesh in real_head.surfaces(folder, side, np.eye(4))[:2]:
            near[tuple(np.round(image.grid.to_voxels(mesh)).astype(int).T)] = True
    wide = ndimage.binary_fill_holes(ndimage.distance_transform_edt(~near) < 20)
    return image.like(image.data * (ndimage.distance_transform_edt(wide) > 17))


def back_of(image):
    return image.like(image.data[:, : image.data.shape[1] * 2 // 5])


CASES = {
    "plain": lambda image, _: image,
    "0.64mm": lambda image, _: coarse(image, 0.64),
    "2mm": lambda image, _: coarse(image, 2),
    "7T": lambda image, _: real_head.restored(real_head.biased(real_head.like_mp2rage(image))),
    "stripped": lambda image, folder: coarse(stripped(image, folder), 2),
    "occipital": lambda image, _: back_of(coarse(image, 1)),
    "inverted": lambda image, _: image.like(np.where(image.data > 15, 270 - image.data, 0)),
}


def measure(folder, side, case):
    moved = real_head.tilt() if case == "7T" else np.eye(4)
    image = CASES[case](read_volume(folder / "anatomicals" / "raw.nii.gz"), folder).moved(moved)
    start = time.process_time()
    template = read_template()
    atlas = make_atlas(template.t1w, template.white, template.cortices)
    try:
        result = segment(image, atlas, folder=Path(tempfile.gettempdir()), seed=0)
    except Unworkable as error:
        print(f"{case}: refused after {time.process_time() - start:.0f} s. {error}")
        return None
    seconds = time.process_time() - start
    white, pial, back = real_head.surfaces(folder, side, moved)
    found, code = result.segmentation, 1 + (side == "rh")
    share = real_head.labelled_share(found, (white + pial)[back] / 2, code)
    print(
        f"{case}: {seconds:.0f} s of CPU, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB so far, "
        f"white border {real_head.border_error_mm(found, white[back], pial[back]):.2f} mm, "
        f"{share:.1%} of occipital cortex in its hemisphere, template {result.match}",
        result.misfit,
        *result.doubts,
        flush=True,
    )
    return found


if __name__ == "__main__":
    for name in sys.argv[3:]:
        measure(Path(sys.argv[1]), sys.argv[2], name)
