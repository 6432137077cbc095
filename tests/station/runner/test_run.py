import errno
import threading

import pytest

from drivers import InstrumentError, OutputNotOffError
from station.errors import StationFault
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import FakeBench, FreeClock, raising


def test_a_stop_is_obeyed_at_once_and_the_partial_run_kept():
    bench = FakeBench()
    bench.from_excitation(20, lambda m: (bench.stop.set(), m)[1])
    end = bench.run()
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.STOPPED, False)
    assert bench.excitation_s < 21.1
    assert len(bench.rows()) == 20
    assert end.excitation_start_s == bench.rows(Phase.REST)[-1].time_s


def test_a_stop_before_the_start_drives_nothing():
    bench = FakeBench()
    bench.stop.set()
    assert (bench.run().outcome, bench.cycler.edges) == (Outcome.STOPPED, [])


@pytest.mark.parametrize(
    ("error", "outcome", "reason"),
    [
        (InstrumentError("the link dropped"), Outcome.FAULT, "the link dropped"),
        (ZeroDivisionError("a bug"), Outcome.FAULT, "Unexpected ZeroDivisionError: a bug"),
        (MemoryError(), Outcome.FAULT, "MemoryError"),
        (KeyboardInterrupt(), Outcome.STOPPED, "Stopped"),
        (SystemExit(), Outcome.STOPPED, "Stopped"),
    ],
)
def test_any_exception_ends_with_the_output_off(error, outcome, reason):
    bench = FakeBench(clock=FreeClock())
    bench.from_excitation(20, raising(error))
    end = bench.run()
    assert (end.outcome, end.output_confirmed_off) == (outcome, True)
    assert reason in end.reason
    assert not bench.cycler.output_is_on()
    assert len(bench.rows()) == 20


@pytest.mark.parametrize("errors", [[KeyboardInterrupt()] * 3, [InstrumentError("timeout")]])
def test_switching_off_survives_more_ctrl_c_and_a_failed_try(errors):
    bench, errors = FakeBench(), list(errors)
    off = bench.cycler.output_off

    def flaky_off():
        if bench.samples and errors:
            raise errors.pop()
        off()

    bench.cycler.output_off = flaky_off
    bench.from_excitation(5, raising(KeyboardInterrupt()))
    end = bench.run()
    assert (end.outcome, end.output_confirmed_off, errors) == (Outcome.STOPPED, True, [])
    assert not bench.cycler.output_is_on()


@pytest.mark.parametrize("stop", [False, True])
def test_an_output_that_cannot_be_confirmed_off_outranks_every_other_ending(stop):
    bench = FakeBench()

    def lose_control(measurement):
        bench.cycler.output_off = raising(OutputNotOffError("no reply"))
        if stop:
            bench.stop.set()
        return measurement

    bench.from_excitation(5, lose_control)
    end = bench.run()
    assert (end.outcome, end.output_confirmed_off) == (Outcome.FAULT, False)
    assert end.reason.startswith("THE OUTPUT MAY STILL BE ON")
    assert "no reply" in end.reason


@pytest.mark.parametrize("clock", [None, FreeClock])
@pytest.mark.parametrize("failing_s", [10, 149.9])
@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left"), StationFault("No space left")]
)
def test_a_full_disk_is_a_fault_even_on_the_last_sample(clock, failing_s, error):
    bench = FakeBench(clock=clock and clock())

    def record(sample):
        exciting = sample.phase is Phase.EXCITATION
        if exciting and sample.time_s - bench.rows(Phase.REST)[-1].time_s > failing_s:
            raise error
        bench.samples.append(sample)

    end = bench.run(record=record)
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.FAULT, False)
    assert "No space left" in end.reason


def test_a_failing_display_is_a_fault_and_loses_no_sample():
    bench = FakeBench()
    end = bench.run(on_progress=raising(BrokenPipeError("gone")))
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.FAULT, False)
    assert end.reason == "Showing progress failed: BrokenPipeError: gone"
    assert len(bench.samples) == 1


def test_a_blocked_terminal_delays_neither_the_run_nor_the_switching_off(monkeypatch):
    monkeypatch.setattr("station.runner.run.DISPLAY_WAIT_S", 0.01)
    bench, release = FakeBench(clock=FreeClock()), threading.Event()
    try:
        end = bench.run(on_progress=lambda _: release.wait(60))
    finally:
        release.set()
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.COMPLETED, False)
    assert len(bench.rows()) == 152


def test_a_disk_that_hangs_ends_the_run(monkeypatch):
    monkeypatch.setattr("station.runner.run.DISK_STALL_S", 0.0)
    bench, entered, release = FakeBench(clock=FreeClock()), threading.Event(), threading.Event()
    bench.from_excitation(0, lambda m: (entered.wait(60), m)[1])
    try:
        end = bench.run(record=lambda _: (entered.set(), release.wait(60)))
    finally:
        release.set()
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.FAULT, False)
    assert "the disk is not responding" in end.reason
    assert bench.excitation_s < 5
