import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bids_stereo.core.space import apply_affine
from bids_stereo.simulate.head import CortexPoints
from bids_stereo.simulate.options import ScanOptions
from bids_stereo.simulate.truth import Truth
from bids_stereo.simulate.vessels import tissue_change
from tests.simulate.studies import tiny_study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mp2rageme")
    return tiny_study(folder, runs=1, volumes=8, anatomy_kind="MP2RAGEME", b1_error=0.2)


def test_the_validator_accepts_the_mp2rage(study, tmp_path):
    command = [Path(sys.executable).with_name("bids-validator-deno"), study, "--json"]
    env = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)}
    report = json.loads(subprocess.run(command, capture_output=True, env=env, timeout=120).stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert "anat" in report["summary"]["dataTypes"]


def test_nibabels_matrices_bring_the_surfaces_back(study):
    path = study / "derivatives/freesurfer/sub-01/surf/rh.pial"
    tk_mm, _, footer = nib.freesurfer.read_geometry(path, read_metadata=True)
    header = nib.freesurfer.mghformat.MGHHeader()
    header.set_data_shape(footer["volume"])
    header["Mdc"], header["Pxyz_c"] = [footer[f"{axis}ras"] for axis in "xyz"], footer["cras"]
    tk_to_world = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    true_mm, _ = Truth(study).surface("R", "pial")
    assert abs(apply_affine(tk_to_world, tk_mm) - true_mm).max() < 1e-3
    assert abs(tk_mm + footer["cras"] - true_mm).max() > 2


def test_a_response_at_one_depth_drains_only_upwards():
    even = SimpleNamespace(response=lambda _, points: np.ones((len(points.depth), 1)))
    points = CortexPoints(np.zeros((21, 3)), np.zeros((21, 3)), np.linspace(0, 1, 21))
    pure, drained = (
        tissue_change(even, 0, points, ScanOptions(active_depth=0.4, veins=veins))[:, 0]
        for veins in (0, 1)
    )
    assert pure.argmax() == 8 and max(pure[0], pure[-1], drained[0]) < 0.01 * pure.max()
    assert drained[-1] == pytest.approx(1.5 * 0.1 * np.sqrt(2 * np.pi) * pure.max(), 0.01)
