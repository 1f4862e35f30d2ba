import pytest

from tests.io.datasets import Dataset


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path / "bids")
