import pytest

from tests.station.stand_ins import FakeBench, FakeStation


@pytest.fixture
def station(tmp_path):
    with FakeStation(FakeBench(), tmp_path / "archive") as made:
        yield made
