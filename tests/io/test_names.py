from hypothesis import given
from hypothesis import strategies as st

from bids_stereo.io import names


def test_entities_stand_in_bids_order():
    entities = {"space": "T1w", "run": "02", "task": "a", "ses": "b", "sub": "1"}
    assert (
        str(names.PREPROC_BOLD.path(entities))
        == "sub-1/ses-b/func/sub-1_ses-b_task-a_run-02_space-T1w_desc-preproc_bold.nii.gz"
    )
    assert names.COREG_XFM.path({"sub": "1"}).name == (
        "sub-1_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    )


def test_a_sign_is_kept_in_a_label():
    assert names.legal_labels(["-3", "3", "near far", "1.5"]) == {
        "-3": "minus3",
        "3": "3",
        "near far": "nearFar",
        "1.5": "1p5",
    }


@given(st.sets(st.text("aA1-_. /é", max_size=3), max_size=12))
def test_labels_are_legal_and_distinct(texts):
    labels = names.legal_labels(texts)
    assert all(label.isascii() and label.isalnum() for label in labels.values())
    assert len({label.lower() for label in labels.values()}) == len(texts)


def test_runs_sort_by_number():
    runs = sorted(["run-10", "run-2", "run-1"], key=names.natural_key)
    assert runs == ["run-1", "run-2", "run-10"]
