"""Small simulated studies for tests."""

import nibabel as nib
import numpy as np

from bids_stereo.core.space import Volume
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions

TINY = {"sessions": 1, "runs": 2, "volumes": 40, "matrix": (32, 32, 12), "voxel_mm": 1.5}


def tiny_study(folder, **changes):
    simulate("disparity", folder, DisparityOptions(**TINY | changes))
    return folder


def files(folder, ending):
    return sorted(folder.glob(f"sub-*/ses-*/*/*{ending}"))


def load(path):
    image = nib.load(path)
    return Volume(np.asarray(image.dataobj, float), image.affine)
