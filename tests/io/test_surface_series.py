import re

import nibabel as nib
import numpy as np

from bids_stereo.io.surface_series import write_vertex_series
from bids_stereo.io.surfaces import write_vertex_data


def test_a_series_is_written_as_nibabel_writes_it(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 3)).T
    values[:, ::7] = np.nan
    ours = write_vertex_series(tmp_path / "ours.func.gii", values, "R", 2.5)
    peer = write_vertex_data(tmp_path / "peer.func.gii", values, "R", tr_s=2.5)
    assert len({re.sub(rb"<Data>.*?</Data>", b"", file.read_bytes()) for file in (ours, peer)}) == 1
    read = [array.data for array in nib.load(ours).darrays]
    np.testing.assert_array_equal(read, values.astype(np.float32))
