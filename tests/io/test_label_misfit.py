import numpy as np

from bids_stereo.io.surfaces import label_misfit_mm


def test_a_label_fits_its_own_mesh_in_any_frame_and_no_other(tmp_path):
    mesh, other = np.random.default_rng(0).uniform(-30, 30, (2, 200, 3))
    rows = [f"{k} {y + 9} {-x} {z - 4} 0" for k, (x, y, z) in enumerate(mesh[:50])]
    path = tmp_path / "lh.V1.label"
    path.write_text("\n".join(["#!ascii label", "50", *rows]))
    assert label_misfit_mm(path, mesh) < 1e-6
    assert label_misfit_mm(path, other) > 10
