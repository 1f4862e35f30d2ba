from types import SimpleNamespace

import pytest

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.odc.eyes import with_eyes
from bids_stereo.core.events import Events
from bids_stereo.io.names import stem
from bids_stereo.workflows.analyses.odc import _together

SLABS = object(), object()


def together(*tasks):
    given = [
        SimpleNamespace(slab=SLABS[slab], plan=SimpleNamespace(entities={"sub": "01", **entities}))
        for slab, entities in tasks
    ]
    return {stem(entities): len(own) for entities, own in _together(given)}


def test_two_tasks_on_a_slab_are_one_session():
    assert together((0, {"task": "a", "acq": "x"}), (0, {"task": "b", "acq": "y"})) == {"sub-01": 2}


def test_slabs_that_differ_only_in_their_task_get_names_of_their_own():
    found = together((0, {"task": "a"}), (1, {"task": "b"}))
    assert found == {"sub-01_task-a": 1, "sub-01_task-b": 1}


def test_two_reconstructions_are_neither_more_runs_nor_attention_conditions():
    found = together(*((0, {"task": task, "rec": rec}) for task in "ab" for rec in "xy"))
    assert found == {"sub-01_rec-x": 2, "sub-01_rec-y": 2}


@pytest.mark.parametrize(
    "columns",
    [{"trial_type": ("Rest", "eye_L", "eye_R")}, {"eye": ("none", "left", "right")}],
)
def test_listed_rest_is_the_baseline(columns):
    events = with_eyes(Events((0.0, 20.0, 40.0), (20.0,) * 3, columns))
    design = make_design(events, events.columns["eye"], volumes=30, tr_s=2.0)
    assert tuple(design.conditions) == ("left", "right")
