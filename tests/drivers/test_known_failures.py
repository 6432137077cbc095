"""Failures that users of these instruments and libraries have reported in public."""

import signal
import sys
import threading
from contextlib import suppress

import pytest
import pyvisa
import serial

from drivers import Connection, InstrumentError
from drivers.link import Link
from drivers.scpi import setting
from drivers.transports import Framing, VisaTransport
from protocols import load_protocol
from protocols.userfiles.userfile import load_yaml
from sim_backend.emulators import Fault, Rig
from station.bench.command_file import CommandFile
from station.model import load_cell_type
from station.runner import run_protocol, stop_on_signals
from station.runner.channel import Channel
from station.traces.samples import Outcome
from tests.drivers.rigs import (
    CYCLERS,
    ENVELOPE,
    GENERIC_FILE,
    connect,
    impatient,
    prepared,
    virtual_rig,
    wait,
)

every_cycler = pytest.mark.parametrize("model", CYCLERS)
needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


@pytest.mark.parametrize("model", ["dmm6500", pytest.param("hp34401a", marks=needs_pty)])
def test_a_late_reply_is_not_taken_for_the_next_one(model):
    """https://github.com/pyvisa/pyvisa-py/issues/376"""
    with (
        virtual_rig(voltage_meter=model) as (rig, _),
        connect(rig, "voltage_meter", timeout_s=3) as meter,
    ):
        meter.read()
        rig.inject(Fault("late_reply", target="voltage_meter", value=1.5, match="READ?"))
        with impatient(meter), pytest.raises(InstrumentError, match="no answer to READ"):
            meter.read()
        rig.inject(Fault("reading_offset", target="voltage_meter", value=1.0))
        readings = []
        while not readings and len(rig.received("voltage_meter")) < 100:
            with suppress(InstrumentError):  # a 34401A drops a query that meets an unread reply
                readings.append(meter.read())
        assert readings == [pytest.approx(rig.state()["voltage_v"] + 1.0, abs=0.01)]


def test_an_exception_of_any_kind_in_the_library_ends_with_the_output_off(monkeypatch):
    """https://github.com/pyvisa/pyvisa-py/issues/320"""

    class RPCError(Exception):
        pass

    def fail_once(*_):
        monkeypatch.undo()
        raise RPCError("wrong xid in reply")

    with virtual_rig() as (rig, _):
        with pytest.raises(InstrumentError, match="wrong xid"), connect(rig) as cycler:
            cycler.prepare(ENVELOPE)
            cycler.set_current(1)
            monkeypatch.setattr(VisaTransport, "read_line", fail_once)
            cycler.measure()
        assert rig.state()["current_a"] == 0


def test_both_terminators_are_set():
    """https://github.com/pyvisa/pyvisa/issues/98"""
    with virtual_rig() as (rig, _):
        manager = pyvisa.ResourceManager("@py")
        bare = manager.open_resource(rig.resource("cycler"), timeout=100)
        with bare, pytest.raises(pyvisa.VisaIOError):
            bare.query("*IDN?")
        with connect(rig) as cycler:
            assert cycler.identity.model == "2460"


@every_cycler
@pytest.mark.parametrize("fault", ["empty_reply", "cut_reply", "stall"])
def test_a_blank_or_unfinished_reply_is_an_error_and_not_an_endless_wait(model, fault):
    """https://github.com/pyvisa/pyvisa-py/issues/83"""
    with virtual_rig(model) as (rig, _), prepared(rig, timeout_s=2) as cycler:
        cycler.set_current(1)
        rig.inject(Fault(fault))
        with impatient(cycler), pytest.raises(InstrumentError, match=r"empty|no answer"):
            cycler.measure()


@every_cycler
def test_a_link_dropped_while_idle_is_reopened_to_switch_off(model):
    """https://github.com/pyvisa/pyvisa-py/issues/285"""
    with virtual_rig(model) as (rig, _), prepared(rig, timeout_s=2) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("drop_link"))
        with impatient(cycler):
            cycler.output_off()
        assert not rig.state()["output"]


def test_a_port_blocked_by_a_killed_client_leaves_the_cell_in_its_window():
    """https://github.com/microsoft/Qcodes/issues/694"""
    with virtual_rig(soc=0.02) as (rig, clock):
        rig.inject(Fault("blocked_port"))
        with prepared(rig) as cycler:
            cycler.set_current(-5)
        with pytest.raises(InstrumentError, match="no answer"):
            for _ in range(1000):  # until the instrument has noticed that its client is gone
                connect(rig, timeout_s=0.2).close()
        wait(clock, 3600)
        assert rig.state()["output"]
        assert rig.state()["min_voltage_v"] > 2.495


@every_cycler
def test_the_output_does_not_stay_at_its_level_after_an_abort(model):
    """https://github.com/HuangJunye/GrapheneLab-Measurement-Code/issues/8"""
    with virtual_rig(model) as (rig, clock):
        with pytest.raises(SystemExit), connect(rig) as cycler:
            cycler.prepare(ENVELOPE)
            cycler.set_current(-5)
            sys.exit()
        charge_ah = rig.state()["charge_ah"]
        wait(clock, 3600)
        assert rig.state()["charge_ah"] == pytest.approx(charge_ah, abs=1e-6)


def test_ctrl_c_during_a_read_does_not_hang_the_close(monkeypatch):
    """https://github.com/python-ivi/python-vxi11/issues/32"""
    freed = threading.Event()

    def interrupted(_, within_s):
        monkeypatch.undo()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        freed.wait(60)

    if not hasattr(signal, "pthread_kill") or threading.current_thread() != threading.main_thread():
        pytest.skip("needs a signal sent to the main thread")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with virtual_rig() as (rig, _):
            with pytest.raises(KeyboardInterrupt), connect(rig, timeout_s=5) as cycler:
                cycler.prepare(ENVELOPE)
                cycler.set_current(1)
                monkeypatch.setattr(VisaTransport, "read_line", interrupted)
                cycler.measure()
            assert not rig.state()["output"]
    finally:
        freed.set()
        signal.signal(signal.SIGINT, previous)


def test_ctrl_c_still_stops_after_a_visa_library_has_replaced_its_handler():
    """https://github.com/pyvisa/pyvisa/issues/894"""
    previous, stop = signal.signal(signal.SIGINT, signal.SIG_IGN), threading.Event()
    try:
        with virtual_rig() as (rig, clock), connect(rig) as cycler, stop_on_signals(stop):
            end = run_protocol(
                Channel("1", cycler, clock),
                load_protocol("cc"),
                load_cell_type(None),
                lambda _: (signal.raise_signal(signal.SIGINT), stop.wait(60)),
                stop=stop,
            )
            assert (end.outcome, rig.state()["output"]) == (Outcome.STOPPED, False)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("model", "limit"),
    [("keithley2460", "ILIM "), ("keysight-rp7900", "VOLT:PROT "), ("ngu201", "PROT:LEV ")],
)
def test_a_limit_that_was_ignored_keeps_the_output_off(model, limit):
    """https://github.com/QCoDeS/Qcodes_contrib_drivers/pull/297"""
    with virtual_rig(model) as (rig, _), connect(rig) as cycler:
        rig.inject(Fault("ignored_command", match=limit, count=None))
        with pytest.raises(InstrumentError, match="not in force"):
            cycler.prepare(ENVELOPE)
            cycler.set_current(1)
        assert not any(message.endswith("OUTP ON") for message in rig.received("cycler"))


@every_cycler
def test_reaching_the_voltage_limit_is_reported_with_the_measured_current(model):
    """https://github.com/microsoft/Qcodes/pull/3339"""
    with virtual_rig(model, soc=0.98) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(5)
        reading = cycler.measure()
        assert reading.limited
        assert reading.current_a == pytest.approx(rig.state()["current_a"], abs=0.05)
        assert reading.current_a < 4


def test_a_long_run_uses_one_buffer_and_clears_it():
    """https://github.com/SweepMe/instrument-drivers/pull/152"""
    with virtual_rig("keithley2450") as (rig, _), prepared(rig) as cycler:
        cycler.set_current(0.1)
        for _ in range(1100):
            cycler.measure()
        assert int(rig.send("cycler", ':TRAC:ACT? "defbuffer1"')) == 100


def test_an_instrument_that_needs_pacing_gets_it():
    """https://github.com/pyvisa/pyvisa/issues/362"""
    commands = load_yaml(GENERIC_FILE, CommandFile).model_dump(mode="json")
    with Rig("ngu201", cell="circuit") as rig:
        rig.inject(Fault("needs_pacing", value=0.1))
        with pytest.raises(InstrumentError):
            hasty = Link(Connection(rig.resource("cycler"), timeout_s=0.2), Framing())
            with hasty.closing_on_error():
                hasty.configure(*[setting("SOUR:VOLT", 3)] * 3)
        rig.clear_faults()
        rig.inject(Fault("needs_pacing", value=0.001))
        paced = commands | {"pause_s": 0.3}
        with connect(rig, driver="generic-scpi", commands=paced) as cycler:
            assert not cycler.output_is_on()


@needs_pty
def test_a_serial_port_is_not_shared():
    """https://github.com/pyserial/pyserial/issues/86"""
    with virtual_rig(voltage_meter="hp34401a") as (rig, _):
        with connect(rig, "voltage_meter"), pytest.raises(serial.SerialException):
            serial.Serial(rig.resource("voltage_meter"), exclusive=True)
        with (
            serial.Serial(rig.resource("voltage_meter"), exclusive=True),
            pytest.raises(InstrumentError, match="no other program is using the port"),
        ):
            connect(rig, "voltage_meter")


@every_cycler
def test_decimal_commas_are_neither_sent_nor_believed(model):
    """https://github.com/misdoro/Electronic_load_px100/issues/25"""
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1.25)
        assert rig.state()["current_a"] == pytest.approx(1.25, abs=0.01)
        rig.inject(Fault("decimal_comma"))
        with pytest.raises(InstrumentError, match="bad reply"):
            cycler.measure()
