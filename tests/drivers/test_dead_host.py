"""What a cell goes through once the computer has stopped talking to its cycler."""

import ctypes
from itertools import product
from unittest.mock import MagicMock, Mock

import pytest

from drivers import Envelope, InstrumentError, LinkError
from drivers.guardian.session_end import serve_window
from protocols import load_protocol
from sim_backend.emulators import Fault
from tests.drivers.rigs import CYCLERS, PAIRS, connect, impatient, prepared, virtual_rig, wait

STEPS = load_protocol("default").excitation(5.0)
WORN = "lli=0.3,resistance_ohm=0.015"
every_driver = pytest.mark.parametrize(
    ("model", "driver"),
    [*((model, None) for model in (*CYCLERS, *PAIRS)), ("ngu201", "generic-scpi")],
)


def follow(cycler, clock, seconds, period_s=1.0):
    readings = []
    for _ in range(round(seconds / period_s)):
        due_s = clock.now() + period_s
        readings.append(cycler.measure())
        clock.sleep_until(due_s)
    return readings


@every_driver
@pytest.mark.parametrize(("age", "step", "into_s"), [("", 0, 0), (WORN, 4, 0), (WORN, 4, 60)])
def test_a_host_that_dies_in_the_test_leaves_the_cell_under_3_9_v(model, driver, age, step, into_s):
    with virtual_rig(model, soc=0.0, age=age) as (rig, clock):
        with prepared(rig, driver=driver) as cycler:
            cycler.open_circuit_voltage()
            for number, (current_a, duration_s) in enumerate(STEPS[: step + 1]):
                cycler.set_current(current_a)
                readings = follow(cycler, clock, into_s if number == step else duration_s, 4)
                assert not any(reading.limited for reading in readings)
            if cycler.capabilities.has_watchdog:  # the target must do without it
                rig.send("cycler", "OUTP:PROT:WDOG OFF")
        wait(clock, 2 * 3600)
        assert rig.state()["output"] and 3.7 < rig.state()["max_voltage_v"] < 3.9


def charged_high(rig, clock, driver, readings):
    """The last of this many readings in a step of 1C, which takes the cell over 3.9 V."""
    with prepared(rig, driver=driver) as cycler:
        cycler.open_circuit_voltage()
        cycler.set_current(2.5)
        follow(cycler, clock, 20)
        cycler.set_current(5)
        found = follow(cycler, clock, readings)
        assert all(reading.current_a > 4.98 and not reading.limited for reading in found)
        return cycler.fallbacks, rig.state()["voltage_v"]


@every_driver
@pytest.mark.parametrize("readings", [0, 1, 60])
def test_a_cell_that_is_over_3_9_v_under_load_is_switched_off(model, driver, readings):
    with virtual_rig(model, soc=0.45, age=WORN) as (rig, clock):
        fallbacks, last_v = charged_high(rig, clock, driver, readings)
        assert last_v > 3.9 and not any("switch itself off" in text for text in fallbacks)
        wait(clock, 2 * 3600)
        state = rig.state()
        assert not state["output"] and state["voltage_v"] < 3.9
        assert state["max_voltage_v"] < last_v + (0.09 if readings > 3 else 0.22)


@pytest.mark.parametrize(
    ("model", "variant"),
    [
        ("keithley2460", "abort_switches_off"),
        ("ngu201", "trips_on_setpoint"),
        *product(PAIRS, ["trips_on_setpoint", "no_trip"]),
    ],
)
def test_a_cut_off_that_is_missing_or_acts_too_soon_is_done_without(model, variant):
    with virtual_rig(model, soc=0.45, age=WORN, variants=[variant]) as (rig, clock):
        fallbacks, last_v = charged_high(rig, clock, None, 20)
        assert any("cannot be made to switch itself off" in text for text in fallbacks)
        wait(clock, 2 * 3600)
        assert rig.state()["max_voltage_v"] < last_v + 0.09


@every_driver
def test_a_charge_to_full_keeps_its_current_with_the_target_close_ahead(model, driver):
    with virtual_rig(model, soc=0.7) as (rig, clock):
        with prepared(rig, driver=driver) as cycler:
            cycler.open_circuit_voltage()
            cycler.hold_voltage(4.2, 2.5)
            readings = follow(cycler, clock, 300, 3)
            if cycler.capabilities.has_watchdog:
                rig.send("cycler", "OUTP:PROT:WDOG OFF")
        assert min(reading.current_a for reading in readings) > 2.48
        wait(clock, 3600)
        assert rig.state()["max_voltage_v"] - readings[-1].voltage_v < 0.09
        assert rig.state()["output"] == (model != "keithley2460")


@every_driver
def test_a_host_that_dies_in_a_discharge_leaves_the_cell_at_its_lower_limit(model, driver):
    with virtual_rig(model, soc=0.02) as (rig, clock):
        with prepared(rig, driver=driver) as cycler:
            cycler.set_current(-5)
            if cycler.capabilities.has_watchdog:
                rig.send("cycler", "OUTP:PROT:WDOG OFF")
        wait(clock, 3600)
        assert rig.state()["min_voltage_v"] == pytest.approx(2.5, abs=0.005)


@pytest.mark.parametrize("size_v", [-0.5, 0.5])
def test_garbled_readings_neither_cut_the_charge_nor_free_it(size_v):
    with virtual_rig(soc=0.7) as (rig, clock):
        with prepared(rig) as cycler:
            cycler.open_circuit_voltage()
            cycler.set_current(2.5)
            follow(cycler, clock, 5)
            rig.inject(Fault("spike", value=size_v, count=2))
            readings = follow(cycler, clock, 10)
        assert min(reading.current_a for reading in readings) > 2.49
        wait(clock, 3600)
        assert rig.state()["max_voltage_v"] < readings[-1].voltage_v + 0.09


def test_a_cell_that_has_caught_up_with_the_target_is_charged_on_and_flagged():
    with virtual_rig(soc=0.35) as (rig, clock), connect(rig) as cycler:
        cycler.prepare(Envelope(2.5, 4.2, 2.5))
        cycler.open_circuit_voltage()
        cycler.set_current(2.5)
        follow(cycler, clock, 5)
        wait(clock, 1500)
        assert rig.state()["current_a"] < 2
        late, next_one = cycler.measure(), cycler.measure()
        assert (late.limited, next_one.limited) == (True, False)
        assert late.current_a == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize("held_s", [200, 1500])
def test_a_sense_lead_that_opens_in_a_keithleys_hold_does_not_overcharge_the_cell(held_s):
    with virtual_rig(soc=0.9) as (rig, clock), prepared(rig) as cycler:
        cycler.open_circuit_voltage()
        cycler.hold_voltage(4.2, 3.5)
        last = follow(cycler, clock, held_s, 5)[-1]
        assert last.voltage_v == pytest.approx(4.2, abs=0.001) and last.current_a < 2.5
        rig.inject(Fault("open_sense"))
        follow(cycler, clock, 2)
        assert rig.state()["max_voltage_v"] < 4.215
        rig.clear_faults()
        cycler.set_current(-3.5)
        assert rig.state()["current_a"] == -3.5


def test_a_keithleys_hold_gets_its_whole_current_back_when_it_needs_it():
    with virtual_rig(soc=0.97) as (rig, clock), prepared(rig) as cycler:
        cycler.open_circuit_voltage()
        cycler.hold_voltage(4.2, 3.5)
        follow(cycler, clock, 5)
        rig.insert_cell("emptier", soc=0.5)
        assert follow(cycler, clock, 2)[-1].current_a == pytest.approx(3.5, abs=0.01)


@pytest.mark.parametrize("variants", [(), ("timer_never_fires",)])
def test_a_keithleys_timer_is_seen_to_fire_or_is_done_without(variants):
    with virtual_rig(variants=variants) as (rig, clock), prepared(rig) as cycler:
        assert cycler.timer_fires(clock) == (not variants) == (not cycler.fallbacks)
        assert not rig.state()["output"] and rig.state()["max_current_a"] < 0.001
        cycler.set_current(5)
        wait(clock, 7)
        assert rig.state()["current_a"] == 5


def test_a_keithley_that_is_silent_once_off_does_not_get_its_cable_blamed():
    with virtual_rig(variants=["silent_when_off"]) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("output_drops"))
        with impatient(cycler), pytest.raises(LinkError):
            cycler.measure()
        with pytest.raises(InstrumentError, match="went off by itself"):
            cycler.measure()


@pytest.mark.parametrize(("message", "is_ending"), [(0x11, 0), (0x16, 0), (0x16, 1)])
def test_the_guardians_window_holds_up_only_a_session_that_is_ending(message, is_ending):
    windows, wait_for_rescues = MagicMock(), Mock()
    user = windows.user32
    user.CreateWindowExW.return_value = user.DefWindowProcW.return_value = 1
    user.GetMessageW.return_value = 0
    serve_window(windows, ctypes.CFUNCTYPE, wait_for_rescues)
    procedure = user.SetWindowLongPtrW.call_args.args[2]
    assert procedure(1, message, is_ending, 0) == 1
    assert wait_for_rescues.call_count == is_ending
