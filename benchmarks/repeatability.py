"""Recovery of a 2 mm shift of the map in the simulator's default study, and the time it takes.

An argument sets the number of studies.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bids_stereo.analysis.disparity.repeatability import compare
from bids_stereo.analysis.disparity.responses import Responses
from bids_stereo.core.recipe import Disparity, Glm, Repeatability
from bids_stereo.core.space import Volume
from bids_stereo.io.events import read_events
from bids_stereo.io.images import read_series, write_image
from bids_stereo.io.text import write_table
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.simulate.truth import Truth
from bids_stereo.steps.disparity.sessions import Session, Subset, read_subsets
from bids_stereo.steps.glm import fit_run
from bids_stereo.steps.products import Layers, PreprocessedRun, Slab
from bids_stereo.steps.workspace import Workspace

VOLUMES, TR_S = 100, 3.0


def responses(bids_dir: Path, ses: str, scratch: Path) -> Responses:
    """A session's responses in V3A, through the pipeline's own GLM."""
    bolds = sorted(bids_dir.glob(f"sub-01/ses-{ses}/func/*_bold.nii.gz"))
    grid = read_series(bolds[0], 1).grid
    region = Volume(Truth(bids_dir).on("label-V3A_mask", grid), grid.affine)
    mask = write_image(scratch / f"{ses}.nii.gz", region)
    slab, entities, fits = Slab({}, mask, mask), {"sub": "01", "ses": ses, "task": "disparity"}, []
    confounds = write_table(scratch / "confounds.tsv", ["unused"], np.zeros((VOLUMES, 1)))
    for bold in bolds:
        events, _ = read_events(
            Path(str(bold).replace("bold.nii.gz", "events.tsv")), VOLUMES * TR_S
        )
        assert events is not None
        run = PreprocessedRun(entities, bold, VOLUMES, TR_S, 0.0, 0, confounds, mask, mask)
        work, settings = Workspace(scratch / "work" / bold.name, bids_dir), Glm(confounds=())
        fits.append(
            fit_run(work, run=run, slab=slab, events=events, column="disparity", settings=settings)
        )
    session = Session(entities, "disparity", tuple(fits), slab, Layers(), {"V3A": mask}, {}, mask)
    return read_subsets(session, Disparity(without_veins=False))[Subset("V3A")]


def main(studies: int) -> None:
    for seed in range(studies):
        with tempfile.TemporaryDirectory() as folder:
            bids_dir = Path(folder) / "bids"
            options = DisparityOptions(preprocessed=True, anatomy=False, map_shift_mm=2, seed=seed)
            simulate("disparity", bids_dir, options)
            first, second = (responses(bids_dir, ses, Path(folder)) for ses in ("01", "02"))
            true_mm = Truth(bids_dir).shift_mm("preference")
        start = time.process_time()
        found = compare(first, second, Repeatability(), 1000, np.random.default_rng(0))
        print(
            f"seed {seed}: error {np.linalg.norm(found.alignment.shift_mm - true_mm):.2f} mm, "
            f"r {found.r.value:.2f}, aligned {found.r_aligned.value:.2f} "
            f"(p {found.r_aligned.p:.3f}), {len(first.ijk)} voxels, "
            f"{time.process_time() - start:.1f} s of CPU"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
