"""What is said of a program's fit when the built-in check has nothing to add."""

import numpy as np
import pytest

from bids_stereo.core.results import Section
from bids_stereo.core.space import Volume
from bids_stereo.engines.convert import placement_from
from bids_stereo.engines.registry import COREG
from bids_stereo.steps.coregistration import _describe


@pytest.mark.parametrize("on_boundaries", [True, False])
def test_an_unchecked_fit_is_kept_in_doubt_with_its_own_methods(on_boundaries):
    too_small = Volume(np.arange(64.0).reshape(4, 4, 4), np.eye(4))
    move = np.eye(4)
    move[1, 3] = 3
    placed = placement_from(
        move, too_small, too_small, (), program="FLIRT", on_boundaries=on_boundaries
    )
    np.testing.assert_array_equal(placed.epi_to_t1w, move)
    assert np.isnan(placed.error_mm)

    blank, engine = Section(topic="registration", title=""), COREG["fsl"]
    section = _describe(blank, engine, placed, None, "", None)
    assert "FLIRT's fit could not be checked" in section.warnings[0]
    assert "moved 3.00 mm" in section.summary[0]
    assert "unknown" in section.summary[0]
    assert (engine.boundary_method.text in section.methods) == on_boundaries

    scaled = _describe(blank, engine, placed, None, "", np.array([1, 1.02, 1]))
    assert "scale" in scaled.methods[-1]
