import re
import sys

import pytest
import serial
from pytest import approx

VOLTMETER, THERMOMETER = "voltage_meter", "temperature_meter"
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")


def test_the_34461a_reads_in_its_own_format_and_time(desk):
    rig = desk(voltage_meter="keysight-34461a")
    assert re.fullmatch(r"\+3\.7[45]\d{6}E\+00", rig.ask("CONF:VOLT:DC 10;:READ?", VOLTMETER))
    assert rig.clock.now() == approx(0.4, abs=0.03)
    assert rig.ask("SENS:VOLT:DC:NPLC 0.5;NPLC?", VOLTMETER) == "+1.00000000E+00"
    assert rig.ask("MEAS:VOLT:DC? 1", VOLTMETER) == "+9.90000000E+37"


def test_a_detached_lead_looks_like_a_cell_only_on_the_high_impedance_input(desk):
    rig = desk(voltage_meter="keysight-34461a")
    rig.ask("VOLT:IMP:AUTO ON;:READ?", VOLTMETER)
    rig.fault("open_lead", target=VOLTMETER)
    assert rig.numbers("READ?", VOLTMETER) == approx([3.75], abs=0.06)
    assert rig.numbers("CONF:VOLT:DC 10;:READ?", VOLTMETER) == approx([0], abs=1e-3)


def test_a_reading_across_a_current_step_is_neither_voltage(desk):
    rig = desk("ngu201", voltage_meter="keysight-34461a")
    rig.fault("output_left_on", value=4, delay_s=0.1)
    assert rig.numbers("READ?", VOLTMETER) == approx([3.75 + 0.75 * 0.1], abs=2e-3)


@pytest.mark.parametrize(
    ("model", "setup"),
    [
        ("keysight-34461a", "CONF:TEMP;:TEMP:TRAN:TYPE FRTD;:UNIT:TEMP C"),
        ("dmm6500", 'SENS:FUNC "TEMP";:TEMP:TRAN FRTD;RTD:FOUR PT100'),
        ("dmm6500", 'SENS:FUNC "TEMP";:TEMP:TRAN THER;THER 10000'),
        ("dmm6500", 'SENS:FUNC "TEMP";:TEMP:TRAN TC;TC:TYPE K;RJUN:RSEL SIM'),
    ],
)
def test_a_thermometer_follows_a_cell_that_overheats_while_it_is_driven(desk, model, setup):
    rig = desk("ngu201", temperature_meter=model)
    rig.ask(setup, THERMOMETER)
    rig.fault("overheat")
    rig.after(60)
    assert rig.numbers("READ?", THERMOMETER) == approx([25], abs=0.6)
    rig.fault("output_left_on")
    rig.after(60)
    assert rig.numbers("READ?", THERMOMETER) == approx([51], abs=1)
    rig.fault("open_lead", target=THERMOMETER)
    assert rig.numbers("READ?", THERMOMETER) == [9.9e37]


@posix
def test_the_34401a_needs_remote_mode_and_has_no_thermometer(desk):
    rig = desk(voltage_meter="hp34401a")
    with serial.Serial(rig.resource(VOLTMETER), 9600, stopbits=2, timeout=30) as port:
        port.write(b"READ?\nCONF:TEMP\nhalf a mess\x03")
        port.write(b"SYST:ERR?;ERR?\n")
        assert port.readline() == b'+550,"Command not allowed in local";-113,"Undefined header"\r\n'
        port.write(b"*CLS;" * 30 + b"\nSYST:REM;ERR?;:READ?\n")
        error, reading = port.readline().split(b";")
    assert (error[:4], float(reading)) == (b"+521", approx(3.75, abs=1e-3))
