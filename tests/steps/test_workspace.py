import json

import numpy as np
import pytest

from bids_stereo.core.cortex import GREY
from bids_stereo.core.space import Volume
from bids_stereo.io import names
from bids_stereo.io.files import sidecar_path
from bids_stereo.steps import layers
from bids_stereo.steps.workspace import Workspace, staged_files

T1W = "bids::sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"


@pytest.mark.parametrize(
    ("kind", "space", "expected"),
    [
        (names.TSNR, {"space": "T1w"}, (False, T1W)),
        (names.FIELD, {}, (False, None)),
        (names.ANALYSIS_MASK, {"space": "T1w"}, (None, T1W)),
    ],
)
def test_a_sidecar_has_the_keys_that_bids_requires(tmp_path, kind, space, expected):
    work = Workspace(tmp_path / "step", tmp_path, T1W)
    image = Volume(np.ones((2, 2, 2), np.float32), np.eye(4))
    about = {"description": "Ones.", "units": "none", "sources": []}
    file = work.save_image(kind, {"sub": "01", **space}, image, **about)
    sidecar = json.loads(sidecar_path(file).read_text())
    assert (sidecar.get("SkullStripped"), sidecar.get("SpatialReference")) == expected


def test_the_ribbon_has_a_table_as_its_codes_are_not_those_of_bids(tmp_path):
    work, image = Workspace(tmp_path, tmp_path), Volume(np.ones((2, 2, 2)), np.eye(4))
    kinds = names.ANAT_DEPTH, names.ANAT_DSEG
    layers._save(work, kinds, {"sub": "01"}, image, image.data, "equivol", [])
    table = staged_files(tmp_path)["sub-01/anat/sub-01_desc-ribbon_dseg.tsv"]
    assert f"{GREY}\tGray Matter" in table.read_text()
