import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("NIPYPE_NO_ET", "1")

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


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
