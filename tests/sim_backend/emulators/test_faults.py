import time

import pytest
from pytest import approx

from sim_backend.emulators import Fault
from tests.sim_backend.emulators.desk import KEITHLEY_ON, connect

LIMIT = b":SOUR:CURR:VLIM?"


@pytest.mark.parametrize(
    ("kind", "seen"),
    [
        ("cut_reply", b"7.1\n"),
        ("garbled_reply", b"7.\xf8~5\n"),
        ("empty_reply", b"\n"),
        ("no_reply", b"1\n"),
        ("ignored_command", b"1\n"),
        ("decimal_comma", b"7,35\n"),
    ],
)
def test_a_link_fault_spoils_the_chosen_reply_and_no_other(desk, kind, seen):
    rig = desk()
    rig.fault(kind, match="vlim", after=1)
    with connect(rig) as exchange:
        assert (exchange(b"*OPC?"), exchange(LIMIT)) == (b"1\n", b"7.35\n")
        assert exchange(LIMIT + b"\n*OPC?") == seen
    with connect(rig) as exchange:
        assert exchange(LIMIT) == b"7.35\n"


def test_a_stray_reply_answers_the_next_query(desk):
    rig = desk()
    rig.fault("stray_reply")
    with connect(rig) as exchange:
        assert [exchange(LIMIT), exchange(b"*OPC?")] == [b"7.35\n"] * 2


def test_a_late_reply_comes_after_its_delay(desk):
    rig = desk()
    rig.fault("late_reply", value=0.2)
    with connect(rig) as exchange:
        started = time.monotonic()
        assert exchange(LIMIT) == b"7.35\n"
        assert time.monotonic() - started > 0.15


def closes(exchange, message):
    try:
        return exchange(message) == b""
    except ConnectionError:
        return True


def is_silent(exchange):
    exchange(b"*OPC?", reply=False)
    exchange.link.settimeout(0.2)
    try:
        exchange.link.recv(1)
    except TimeoutError:
        return True
    return False


@pytest.mark.parametrize("fault", [Fault("drop_link"), Fault("offline", duration_s=5)])
def test_a_lost_link_loses_the_command_and_leaves_the_output_on(desk, fault):
    rig = desk()
    rig.ask(KEITHLEY_ON)
    rig.inject(fault)
    with connect(rig) as exchange:
        assert closes(exchange, b":OUTP OFF")
    rig.after(6)
    with connect(rig) as exchange:
        assert exchange(b":OUTP?") == b"1\n"


def test_an_idle_link_is_dropped(desk):
    rig = desk()
    with connect(rig) as exchange:
        exchange(b"*OPC?")
        rig.fault("idle_drop", value=0.01)
        for _ in range(200):
            time.sleep(0.05)
            if closes(exchange, b"*OPC?"):
                return
    pytest.fail("the link stayed up")


def test_a_stalled_or_hurried_instrument_is_silent(desk):
    for fault in (Fault("stall"), Fault("needs_pacing", value=600)):
        rig = desk()
        with connect(rig) as exchange:
            exchange(b"*OPC?")
            rig.inject(fault)
            assert is_silent(exchange)


def test_a_port_is_blocked_once_its_client_has_gone(desk):
    rig = desk()
    rig.fault("blocked_port")
    with connect(rig) as exchange:
        assert exchange(b"*OPC?") == b"1\n"
        exchange.link.shutdown(1)
        assert exchange.link.recv(1) == b""
    with connect(rig) as exchange:
        assert is_silent(exchange)
    rig.clear_faults()
    with connect(rig) as exchange:
        assert exchange(b"*OPC?") == b"1\n"


def test_a_second_client_waits_for_the_first(desk):
    rig = desk()
    rig.fault("one_client")
    with connect(rig) as first:
        first(b"*OPC?")
        with connect(rig) as second:
            assert is_silent(second)
            first.link.shutdown(1)
            second.link.settimeout(30)
            assert second.link.recv(2) == b"1\n"


def test_faults_of_readings(desk):
    rig = desk()
    rig.ask(KEITHLEY_ON)
    rig.fault("spike", after=1)
    rig.fault("overflow", after=2)
    read = [rig.numbers(":READ?")[0] for _ in range(4)]
    assert read == approx([3.75, 4.25, 9.9e37, 3.75], abs=2e-3)
    rig.fault("frozen_readings")
    assert rig.numbers(":SOUR:CURR 5;:READ?") == read[-1:]
    rig.fault("reading_offset", value=-1)
    assert rig.numbers(":READ?") == approx([read[-1] - 1])


@pytest.mark.parametrize(
    ("kind", "read", "true_a"),
    [
        ("missing_cell", [0, 4.5], 0),
        ("reversed_cell", [2, -3.7], -2),
        ("weak_source", [1, 3.775], 1),
    ],
)
def test_faults_of_the_cell_and_the_source(desk, kind, read, true_a):
    rig = desk()
    rig.fault(kind)
    rig.ask(f"{KEITHLEY_ON};:SOUR:CURR 2")
    assert rig.numbers(':READ? "defbuffer1", SOUR, READ') == approx(read, abs=3e-3)
    assert rig.state()["current_a"] == true_a


@pytest.mark.parametrize("model", ["keithley2460", "keysight-rp7900", "ngu201"])
def test_an_output_left_on_sticks_and_then_drops_at_its_time(desk, model):
    rig = desk(model)
    rig.fault("output_left_on")
    rig.fault("stuck_output")
    rig.fault("output_drops", delay_s=36)
    assert rig.ask("OUTP OFF;:OUTP?") == "1"
    assert rig.after(35)["current_a"] == -1
    assert not rig.after(2)["output"]
    assert rig.changes()[-1][0] == 36


def test_faults_of_the_instrument(desk):
    rig = desk()
    identity = rig.ask("*IDN?")
    for kind in ("other_unit", "old_errors"):
        rig.fault(kind)
    assert rig.send("cycler", ":SYST:ERR:COUN?") == "2"
    assert rig.send("cycler", "*IDN?") != identity
    rig.fault("wrong_language")
    assert rig.send("cycler", "*LANG?") == "TSP"


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"kind": "late"}, "late_reply"),
        ({"kind": "open_lead"}, "voltage_meter or"),
        ({"kind": "stall", "target": "voltage_meter"}, "there is none"),
        ({"kind": "late_reply", "value": float("nan")}, "finite"),
    ],
)
def test_a_bad_fault_is_refused(desk, fields, cause):
    with pytest.raises(ValueError, match=cause):
        desk().inject(Fault(**fields))
