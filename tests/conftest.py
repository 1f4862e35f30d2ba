import os
from pathlib import Path

import pytest
from hypothesis import settings

from bids_stereo.cli.environment import prepare_environment

# As the command does, and before any test imports a numerical library.
prepare_environment()

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _one_thread():
    """Tests run side by side, and threads that wait for a busy core spin."""
    import numba

    numba.set_num_threads(1)


@pytest.fixture(scope="session")
def public_data():
    """Give a function from a data set's name to its folder."""
    root = Path(os.environ.get("BIDS_STEREO_TEST_DATA", DEFAULT_DATA))

    def find(name):
        if not (root / name).is_dir():
            reason = f"public data set {name} is not in {root}; set BIDS_STEREO_TEST_DATA"
            if os.environ.get("BIDS_STEREO_REQUIRE_DATA"):
                pytest.fail(reason)
            pytest.skip(reason)
        return root / name

    return find
