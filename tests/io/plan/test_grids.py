import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_stereo.io.names import stem
from tests.io.datasets import AFFINE


def placed(shift_mm=0.0, tilt_deg=0.0):
    move = np.eye(4)
    move[:3, :3] = Rotation.from_euler("x", tilt_deg, degrees=True).as_matrix()
    move[2, 3] = shift_mm
    return move @ AFFINE


@pytest.mark.parametrize(
    ("other", "grids"),
    [
        ({"affine": placed(1, 5)}, 1),
        ({"affine": AFFINE[:, [2, 1, 0, 3]], "shape": (4, 6, 6)}, 1),
        ({"affine": placed(6)}, 2),
        ({"affine": placed(tilt_deg=30)}, 2),
        ({"affine": np.diag([2, 2, 2.2, 1])}, 2),
        ({"shape": (6, 6, 5)}, 2),
    ],
)
def test_protocols_are_told_apart_and_overwrite_nothing(data, other, grids):
    data.bold("sub-01_task-a_run-1")
    data.bold("sub-01_task-a_run-2", **other)
    planned = data.participant().grids
    tasks = [task for grid in planned for task in grid.tasks]
    assert len({stem(grid.entities) for grid in planned}) == len(planned) == grids
    assert len({stem(task.entities) for task in tasks}) == len({t.label for t in tasks}) == grids
    assert len(data.participant(preprocessed=True).grids) == 2


def test_protocols_are_named_by_their_runs_own_entities(data):
    data.bold("sub-01_task-a_acq-slab")
    data.bold("sub-01_task-a_acq-whole", shape=(6, 6, 9))
    named = [(stem(grid.entities), grid.tasks[0].label) for grid in data.participant().grids]
    assert named == [("sub-01_acq-slab", "a_acq-slab"), ("sub-01_acq-whole", "a_acq-whole")]


def test_directions_are_pooled_and_reconstructions_are_not(data):
    for name in ("dir-AP", "dir-PA", "rec-nordic_dir-AP"):
        data.bold(f"sub-01_task-a_{name}")
    data.phasediff(IntendedFor="func/sub-01_task-a_dir-PA_bold.nii.gz")
    (grid,) = data.participant().grids
    assert [(task.label, len(task.runs)) for task in grid.tasks] == [("a", 2), ("a_rec-nordic", 1)]
    assert grid.reference == "sub-01_task-a_dir-PA"
