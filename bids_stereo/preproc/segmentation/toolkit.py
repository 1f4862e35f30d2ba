"""Every call to ANTs.

ANTs is given arrays with a spacing and an origin but never a direction, and reads no user's file.
Its "physical space" is thus our RAS world, and ITK's LPS convention never enters.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume


@contextmanager
def ants_session(folder: Path, seed: int) -> Iterator[None]:
    """Make ANTs repeatable, and keep its files in ``folder`` until the block ends.

    Its sums depend on the number of threads, which ITK reads once, at its first use in a process.
    Its paths are relative, since it would take a comma or bracket in them for syntax.
    """
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    with (
        tempfile.TemporaryDirectory(prefix="ants", dir=folder) as scratch,
        chdir(scratch),
        patch.object(tempfile, "tempdir", os.curdir),
        patch.object(ants.config, "_random_seed", seed % (2**31 - 1) + 1),  # 0 means the clock
    ):
        yield


def _image(volume: Volume, data: Array | None = None) -> Any:
    import ants

    values = np.nan_to_num((volume.data if data is None else data).astype(np.float32))
    origin, spacing = volume.affine[:3, 3].tolist(), volume.grid.voxel_mm.tolist()
    return ants.from_numpy(values, origin=origin, spacing=spacing)


def bias_field(image: Volume, mask: Array, *, finest_mm: float, shrink: int) -> Array:
    """N4's gain (Tustison et al., 2010), fitted in ``mask``, where its median is 1."""
    import ants

    mask = mask & (image.data > 0)
    spans = np.maximum(np.round(image.grid.voxel_mm * image.grid.shape / (4 * finest_mm)), 1)
    field = ants.n4_bias_field_correction(
        _image(image),
        _image(image, mask),
        shrink_factor=shrink,
        convergence={"iters": [25, 25, 20], "tol": 1e-5},
        spline_param=spans.astype(int).tolist(),
        return_bias_field=True,
    ).numpy()
    return field / np.median(field[mask])


def classify(image: Volume, mask: Array, iterations: int) -> Array:
    """Atropos's posteriors (x, y, z, 3) of three classes, darkest first (Avants et al., 2011)."""
    import ants

    try:
        found = ants.atropos(
            _image(image), _image(image, mask), m="[0.1,1x1x1]", c=f"[{iterations},0]", r=0
        )
    except Exception as error:  # antspyx raises plain Exception
        raise Unworkable(
            "The image's intensities do not fall into three classes.",
            "Check that it is a T1-weighted image of a brain.",
        ) from error
    return np.nan_to_num(np.stack([p.numpy() for p in found["probabilityimages"]], axis=-1))


def fit_affine(fixed: Volume, mask: Array, moving: Volume, start: Array) -> Array:
    """``fixed_to_moving`` by mutual information in ``mask``. Both grids follow the world's axes."""
    import ants

    first = ants.create_ants_transform(matrix=start[:3, :3], translation=start[:3, 3])
    ants.write_transform(first, "start.mat")
    found = ants.registration(
        _image(fixed),
        _image(moving),
        "Affine",
        initial_transform="start.mat",
        mask=_image(fixed, mask),
        aff_iterations=(100, 50, 15),
        aff_shrink_factors=(2, 2, 1),
        aff_smoothing_sigmas=(2, 1, 0),
        aff_random_sampling_rate=0.5,
    )
    fitted = ants.read_transform(found["fwdtransforms"][0])
    matrix, centre = fitted.parameters[:9].reshape(3, 3), fitted.fixed_parameters
    fixed_to_moving = np.eye(4)
    fixed_to_moving[:3] = np.c_[matrix, fitted.parameters[9:] + centre - matrix @ centre]
    return fixed_to_moving


def fit_warp(fixed: Volume, moving: Volume) -> Volume:
    """SyN's shift in mm (x, y, z, 3) from ``fixed`` to ``moving`` (Avants et al., 2008)."""
    import ants

    found = ants.registration(
        _image(fixed),
        _image(moving),
        "SyNOnly",
        initial_transform="Identity",
        syn_metric="CC",
        syn_sampling=2,
        reg_iterations=(20, 8),
    )
    return fixed.like(ants.image_read(found["fwdtransforms"][0]).numpy())
