"""The anatomical reference."""

from pathlib import Path

from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import AnatomyPlan
from bids_stereo.steps.workspace import Workspace


def prepare_anatomy(work: Workspace, *, plan: AnatomyPlan) -> Path:
    return work.save_image(
        names.PREPROC_T1W,
        plan.entities,
        read_volume(plan.t1w),
        description="The anatomical reference. Its world is the one that space-T1w names.",
        units="arbitrary",
        sources=[plan.t1w],
        metadata={"SkullStripped": False},
    )
