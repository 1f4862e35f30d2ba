"""CPU time and peak memory of preparing a whole-head MP2RAGEME with a B1 map, at 0.64 mm.

A small simulated head is enlarged to that matrix. Run: python benchmarks/mp2rage.py
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from bids_stereo.core.recipe import Recipe
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_volume, write_image
from bids_stereo.io.plan.anatomy import plan_anatomy
from bids_stereo.io.plan.index import Index
from bids_stereo.io.plan.selection import Filters
from bids_stereo.simulate.dataset import simulate
from bids_stereo.simulate.options import DisparityOptions
from bids_stereo.steps.anatomy import prepare_anatomy
from bids_stereo.steps.workspace import Workspace

SHAPE, VOXEL_MM = (256, 352, 320), 0.64


def enlarge(bids_dir: Path) -> None:
    for path in sorted(bids_dir.glob("sub-01/*/anat/*.nii.gz")):
        image = read_volume(path)
        steps = np.array(image.data.shape) / SHAPE
        index = ((np.arange(n) * step).astype(int) for n, step in zip(SHAPE, steps, strict=True))
        growth = np.diag([*(VOXEL_MM / steps / image.grid.voxel_mm), 1])
        data = image.data.astype(np.int16)[np.ix_(*index)]
        path.unlink()
        write_image(
            path.with_suffix(""), Volume(data, growth @ image.affine @ np.diag([*steps, 1]))
        )
    (path,) = bids_dir.glob("sub-01/*/fmap/*.nii.gz")
    write_image(path, read_volume(path).moved(growth))


def main() -> None:
    options = DisparityOptions(
        sessions=1, runs=1, volumes=1, fieldmap="none", anatomy_kind="MP2RAGEME", b1_error=0.3
    )
    with tempfile.TemporaryDirectory() as folder:
        bids_dir = Path(folder, "bids")
        simulate("disparity", bids_dir, options)
        enlarge(bids_dir)
        plan, _ = plan_anatomy(Index(bids_dir, ["01"], Recipe()), "01", Filters({}), None, True)
        assert plan is not None
        start_s = time.process_time()
        prepared = prepare_anatomy(Workspace(Path(folder, "work", "step"), bids_dir), plan=plan)
        assert prepared.not_brain is not None
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{SHAPE}: {time.process_time() - start_s:.0f} s of CPU, {peak_gb:.1f} GB at most")


if __name__ == "__main__":
    main()
