"""Finding large veins, which are dark and restless in gradient-echo images."""

import numpy as np
from scipy import ndimage

from bids_stereo.core.space import Array, Volume

SURROUND_MM = 4.0  # wide against a vein, narrow against a surface coil's fall-off


def _against_surround(values: Array, valid: Array, sigmas: Array) -> Array:
    """Positive values over the geometric mean of their valid neighbours."""
    logs = np.log(np.where(valid, values, 1), dtype=np.float32)
    weight = ndimage.gaussian_filter(valid.astype(np.float32), sigmas)
    return np.exp(logs - ndimage.gaussian_filter(logs, sigmas) / np.maximum(weight, 1e-6))


def find_veins(
    mean: Volume, tsnr: Array, tissue: Array, darker_than: float, noisier_than: float
) -> Array:
    """The voxels of ``tissue`` that hold a vein, from a mean EPI and its temporal SNR.

    A vein is darker than ``darker_than`` times its surround (Kay et al., 2019, use 0.75). One that
    fills only part of a voxel is less dark, and shows by a temporal deviation, relative to the
    mean, of ``noisier_than`` times the surround's. Bright, restless voxels are CSF.
    """
    valid = tissue & (mean.data > 0) & (tsnr > 0) & np.isfinite(tsnr)
    sigmas = SURROUND_MM / mean.grid.voxel_mm
    brightness = _against_surround(mean.data, valid, sigmas)
    steadiness = _against_surround(tsnr, valid, sigmas)
    restless = (steadiness < 1 / noisier_than) & (brightness < 1)
    return valid & ((brightness < darker_than) | restless)
