import numpy as np
import pytest

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Volume
from bids_stereo.engines import afni
from bids_stereo.engines.registry import lacking
from tests.preproc.waves import errors_mm, scan, slab, wander


@pytest.mark.skipif(lacking("motion", "afni") is not None, reason="AFNI is not installed")
def test_motion_in_a_steeply_tilted_mirrored_slab_with_gaps():
    grid, truth = slab((36, 34, 20), (-1.4, 1.4, 1.6), (35, -20, 50)), wander(4, 1.5)
    series = scan(grid, truth, snr=100)
    series.data[:2, :2] = np.nan
    motion = afni.MOTION.estimate(series, skip=1)
    points = grid.points(series.data[..., 0] > 0.5 * np.nanmax(series.data))
    assert errors_mm(np.tile(np.eye(4), (4, 1, 1)), truth, points).max() > 0.6
    assert errors_mm(motion.reference_to_volumes, truth, points).max() < 0.15
    assert motion.reference.grid.matches(grid)


def test_a_run_with_no_steady_volume_is_refused_before_the_program_starts():
    with pytest.raises(Unworkable, match="no volume left"):
        afni.MOTION.estimate(Volume(np.ones((8, 8, 8, 2)), np.eye(4)), skip=2)
