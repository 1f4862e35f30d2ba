"""An EPI's place in the T1w, by antsRegistration."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.checks import check_affine
from bids_stereo.engines.convert import SEED, placement_from, to_upright, write_upright
from bids_stereo.engines.programs import run, scratch, threads
from bids_stereo.io.transforms import read_transform, write_itk
from bids_stereo.preproc.coregister import Placement, nearest_rigid
from bids_stereo.preproc.distortion.fieldmap import require_image

# ANTs has no transform of nine parameters. An affine stage that may change only its diagonal and
# its shift acts first on the upright EPI, and so scales just the EPI's voxel axes.
_FREE = {"Rigid": [1.0] * 6, "Affine": [*np.eye(3).ravel().tolist(), 1.0, 1.0, 1.0]}
_SAMPLES = 100_000


def coregister(
    epi: Volume,
    t1w: Volume,
    cortices: Collection[Cortex],
    *,
    start: Array | None = None,
    dof: int = 6,
) -> Placement:
    """Climb from ``start`` or the headers. Scales need ``cortices``, which alone can check them."""
    require_image(epi, "EPI")
    require_image(t1w, "T1w image")
    first = np.eye(4) if start is None else nearest_rigid(start, epi.grid.center_mm)
    scaled = dof == 9 and bool(cortices)
    into_epi, into_t1w = to_upright(epi.grid), to_upright(t1w.grid)
    # The air counts too: within a head mask, mutual information has false peaks 2 cm away.
    mask = np.isfinite(epi.data)
    with scratch() as folder:
        write_upright("epi.nii", epi)
        write_upright("mask.nii", epi.like(mask))
        write_upright("t1w.nii", t1w)
        write_itk(folder / "start.txt", into_t1w @ first @ np.linalg.inv(into_epi))
        stages = ["Rigid", "Affine"] if scaled else ["Rigid"]
        finished = run(_registration(stages, min(1.0, _SAMPLES / max(int(mask.sum()), 1))))
        with finished.reading():
            back = read_transform(Path("fit0GenericAffine.mat"), source=t1w.grid, target=epi.grid)
            epi_to_t1w = np.linalg.inv(back @ into_t1w) @ into_epi
            check_affine(epi_to_t1w, 1)
    return placement_from(epi_to_t1w, epi, t1w, cortices, program="ANTs", dof=dof)


def _registration(stages: list[str], sampled: float) -> Any:
    """The EPI is the fixed image, so that the metric is sampled only in the slab."""
    from nipype.interfaces.ants import Registration

    each = {
        "transform_parameters": (0.1,),
        "metric": "MI",
        "metric_weight": 1.0,
        "radius_or_number_of_bins": 32,
        "sampling_strategy": "Regular" if sampled < 1 else "None",
        "sampling_percentage": sampled,
        "number_of_iterations": [200, 100, 50],
        "shrink_factors": [2, 2, 1],
        "smoothing_sigmas": [4.0, 2.0, 0.0],
        "sigma_units": "mm",
        "convergence_threshold": 1e-6,
        "convergence_window_size": 10,
    }
    return Registration(
        fixed_image="epi.nii",
        fixed_image_masks=["mask.nii"],
        moving_image="t1w.nii",
        initial_moving_transform="start.txt",
        transforms=stages,
        restrict_deformation=[_FREE[stage] for stage in stages],
        winsorize_lower_quantile=0.005,
        winsorize_upper_quantile=0.995,
        use_histogram_matching=False,
        output_transform_prefix="fit",
        random_seed=SEED,
        num_threads=threads(),
        **{name: [value] * len(stages) for name, value in each.items()},
    )
