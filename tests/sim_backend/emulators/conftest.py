from contextlib import ExitStack

import pytest

from tests.sim_backend.emulators.desk import Desk


@pytest.fixture
def desk():
    with ExitStack() as opened:
        yield lambda model="keithley2460", **options: opened.enter_context(Desk(model, **options))
