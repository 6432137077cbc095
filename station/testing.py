"""A pytest fixture for code that drives a station.

pytest loads this module in every run where the package is installed, so it imports nothing of
weight until a test asks for the fixture.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from station.api import Station

__all__ = ["simulated_station"]


@pytest.fixture
def simulated_station(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Station]:
    """A station on the fast simulator with an empty archive, whatever bench is configured.

    It has one channel, or as many as an indirect parameter says.
    """
    from station.api import Station
    from station.bench import simulated_bench

    bench = simulated_bench(getattr(request, "param", 1))
    with Station(bench, tmp_path_factory.mktemp("archive"), operator="pytest") as station:
        yield station
