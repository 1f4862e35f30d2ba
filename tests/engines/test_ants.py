"""What the contract test of `check-engines` leaves open."""

import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import PhaseEncoding, Volume
from bids_stereo.engines import ants
from bids_stereo.engines.ants.distortion import undistorted_hz
from bids_stereo.engines.registry import lacking
from bids_stereo.preproc.resample import resample_series
from tests.preproc.waves import scan, slab, wander

installed = pytest.mark.skipif(lacking("resample", "ants") is not None, reason="ANTs is absent")


@pytest.mark.parametrize(("first", "other"), [(0.03, -0.03), (-0.02, 0.05)])
def test_a_linear_field_is_moved_to_undistorted_space(first, other):
    voxels = np.arange(40.0)
    # With f = 3 (y - 20), the first scan shows at x the tissue with this field.
    seen_hz = 3 * (voxels - 20) / (1 + 3 * first)
    field_hz = undistorted_hz((seen_hz * (other - first))[None, :, None], 1, first, other)
    np.testing.assert_allclose(field_hz[0, 5:-5, 0], 3 * (voxels[5:-5] - 20), atol=1e-4)


def test_scans_that_are_not_along_one_axis_are_refused():
    grids = slab((20, 20, 8)), slab((20, 20, 8), degrees=(0, 0, 15))
    noise = np.random.default_rng(0).uniform(size=(20, 20, 8))
    scans = [
        (Volume(noise, grid.affine), PhaseEncoding(direction, 0.03))
        for grid, direction in zip(grids, ("j", "j-"), strict=True)
    ]
    with pytest.raises(Unworkable, match="within 5 degrees"):
        ants.DISTORTION.from_reversed(scans)


@installed
@pytest.mark.parametrize("distorted", [False, True])
def test_resampling_agrees_with_the_built_in_one_up_to_the_slabs_faces(distorted):
    acquired, poses = slab((24, 22, 10), (-1.2, 1.2, 1.5), (20, -10, 30)), wander(2, 2.0)
    grid = slab((22, 24, 10), (1.2, 1.2, 1.5), (15, -10, 10))
    series = scan(acquired, poses)
    series.data[10:12, 10:12, 5] = np.nan
    i, j, _ = np.indices(grid.shape)
    field_hz = 50 * np.sin(j / 5 + i / 9) if distorted else None
    inputs = series, grid, poses, field_hz, PhaseEncoding("j-", 0.03)
    theirs, ours = ants.RESAMPLE.resample(*inputs).data, resample_series(*inputs).data
    assert np.isnan(ours).mean() > 0.05
    assert (np.isnan(theirs) != np.isnan(ours)).mean() < 0.001
    assert np.sqrt(np.nanmean((theirs - ours) ** 2)) < 0.02 * np.nanmean(ours)
