from pathlib import Path

from bids_stereo.io.plan.model import SurfaceLabels
from bids_stereo.steps.regions import InferredLabels


def test_a_hemisphere_without_retinotopy_keeps_freesurfers_labels():
    mapped = SurfaceLabels("R", Path("proposed.label.gii"), "V1")
    left, right = (SurfaceLabels(hemi, Path(f"{hemi}.label"), "V1") for hemi in "LR")
    labels, origin = InferredLabels(((mapped,),), (left, right), ()).chosen()
    assert labels == (mapped, left)
    assert origin == "the participant's retinotopy and FreeSurfer's labels"
