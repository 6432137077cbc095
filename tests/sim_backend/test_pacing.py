import time
from contextlib import closing

import pytest

from sim_backend import pacing
from sim_backend.emulators import Rig
from sim_backend.emulators.control import lead_clock
from sim_backend.pacing import PacedClock
from tests.drivers.rigs import until


class Host:
    """Stands in for the `time` module."""

    now_s = 1000.0

    def perf_counter(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds + 1e-9


@pytest.fixture
def host(monkeypatch):
    monkeypatch.setattr(pacing, "time", host := Host())
    return host


def test_a_led_clock_waits_out_a_hiccup_and_never_runs_ahead_of_its_rate(host):
    clock = PacedClock(100, patience_s=3)
    host.sleep(1)
    clock.lead()
    host.sleep(0.5)
    assert clock.now() == pytest.approx(100)
    clock.sleep_until(120)
    assert (clock.now(), host.now_s) == (120, pytest.approx(1001.5))
    clock.sleep_until(200)
    assert (clock.now(), host.now_s) == (200, pytest.approx(1002))


def test_it_catches_up_by_only_a_second(host):
    clock = PacedClock(100)
    clock.lead()
    host.sleep(60)
    clock.sleep_until(1)
    clock.sleep_until(501)
    assert host.now_s == pytest.approx(1064)


def test_it_runs_on_when_released_and_makes_up_for_a_frozen_leader(host):
    clock = PacedClock(100, patience_s=3)
    clock.lead()
    host.sleep(2)
    clock.release()
    host.sleep(1)
    assert clock.now() == pytest.approx(100)
    clock.lead()
    host.sleep(4)
    assert clock.now() == pytest.approx(500)


def test_a_rig_keeps_its_leaders_time_and_runs_on_without_it(monkeypatch):
    monkeypatch.setattr("sim_backend.emulators.shared_clock.PATIENCE_S", 600)
    with Rig("ngu201", cell="circuit", speed=1000) as rig:
        with closing(lead_clock(rig.control_address, 1000)) as clock:
            clock.sleep_until(deadline_s := clock.now() + 250)
            time.sleep(0.05)
            assert rig.state()["time_s"] == clock.now() == deadline_s
        until(lambda: rig.state()["time_s"] > deadline_s + 10)


def test_the_clock_of_a_rig_that_is_gone_leaves_the_complaint_to_its_instruments():
    with Rig("ngu201", cell="circuit", speed=10) as rig:
        clock = lead_clock(rig.control_address, 10)
        deadline_s = clock.now() + 1e6
    clock.sleep_until(deadline_s)
    assert clock.now() == deadline_s
