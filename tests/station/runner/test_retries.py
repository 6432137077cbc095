"""Lost replies and dropped links."""

import threading

import numpy as np
import pytest

from drivers import InstrumentError, LinkError, RealClock
from station.runner.retries import Incidents, Thermometer
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import FakeBench, FakeMeter, raising


def lose(bench, unit, phase, times, costs_s=0.0, error=LinkError):
    """Fail this many readings, from the fifth row of a phase on."""
    left = iter(range(times))

    def tamper(value):
        if len(bench.rows(phase)) >= 5 and next(left, None) is not None:
            bench.cycler.spend(costs_s)
            raise error("no answer")
        return value

    getattr(bench, unit).tamper = tamper


def recoveries(end):
    return [text for text in end.warnings if "recovered" in text]


@pytest.mark.parametrize("unit", ["cycler", "meter", "thermometer"])
@pytest.mark.parametrize("phase", [Phase.DISCHARGE, Phase.HOLD, Phase.REST, Phase.EXCITATION])
def test_a_lost_reply_is_retried_and_recorded(unit, phase):
    bench = FakeBench(meter=True, thermometer=True)
    lose(bench, unit, phase, times=1, costs_s=1.0)
    end = bench.run()
    assert (end.outcome, end.reason) == (Outcome.COMPLETED, "")
    (text,) = recoveries(end)
    assert "no answer" in text
    assert np.diff([row.time_s for row in bench.samples]).max() < 3.1


@pytest.mark.parametrize(("unit", "within_s"), [("cycler", 8), ("meter", 8), ("thermometer", 12)])
def test_a_link_that_stays_down_ends_the_run_in_time_with_its_own_message(unit, within_s):
    bench = FakeBench(meter=True, thermometer=True)
    lose(bench, unit, Phase.REST, times=10**6)
    end = bench.run()
    assert (end.outcome, end.reason, recoveries(end)) == (Outcome.FAULT, "no answer", [])
    assert end.duration_s - bench.rows(Phase.REST)[4].time_s < within_s
    assert not bench.cycler.output_is_on()


def test_a_link_that_is_down_for_four_seconds_is_ridden_through():
    bench = FakeBench()

    def refused(value):
        rows = bench.rows(Phase.REST)
        if len(rows) >= 5 and bench.samples[-1] is rows[4]:
            down_since.append(bench.clock.now())
            if down_since[-1] - down_since[0] < 4:
                raise LinkError("connection refused")
        return value

    down_since, bench.cycler.tamper = [], refused
    end = bench.run()
    assert (end.outcome, len(recoveries(end))) == (Outcome.COMPLETED, 1)


def test_a_trip_is_not_retried():
    bench = FakeBench()
    lose(bench, "cycler", Phase.REST, times=1, error=InstrumentError)
    assert bench.run().outcome is Outcome.FAULT


@pytest.mark.parametrize(("command", "outcome"), [(1, Outcome.COMPLETED), (3, Outcome.FAULT)])
def test_a_lost_setpoint_is_sent_again_but_not_in_a_timed_step(command, outcome):
    bench, calls = FakeBench(), iter(range(100))
    set_current = bench.cycler.set_current

    def lossy(current_a):
        if next(calls) == command:
            bench.cycler.output_off()
            raise LinkError("no answer")
        set_current(current_a)

    bench.cycler.set_current = lossy
    assert bench.run().outcome is outcome


def test_many_incidents_are_counted_and_not_listed():
    bench, count = FakeBench(), iter(range(1, 10**6))
    bench.cycler.tamper = lambda m: m if next(count) % 10 else raising(LinkError("lost"))()
    end = bench.run()
    assert (end.outcome, len(recoveries(end))) == (Outcome.COMPLETED, 5)
    assert any("more incidents" in text for text in end.warnings)


def test_in_real_time_a_silent_thermometer_holds_up_no_reading():
    answer, clock = threading.Event(), RealClock()
    meter = FakeMeter(FakeBench().cycler, lambda: answer.wait(60) and 24.0)
    thermometer = Thermometer(meter, clock, Incidents(clock.now))
    try:
        assert [thermometer.read(), thermometer.read()] == [None, None]
    finally:
        answer.set()
    assert next(degc for degc in iter(thermometer.read, ...) if degc is not None) == 24
    thermometer.close()
