"""PyMeasure's drivers, which were written against real units, as clients."""

import sys
from contextlib import closing

import pytest
from pymeasure.instruments.hp import HP34401A
from pymeasure.instruments.keithley import Keithley2450, KeithleyDMM6500
from pymeasure.instruments.siglenttechnologies import SPD1305X
from pytest import approx

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
LINK = {"visa_library": "@py", "write_termination": "\n", "timeout": 30_000}


def test_keithley_2450(desk):
    rig = desk("keithley2450")
    smu = Keithley2450(rig.resource(), read_termination="\n", **LINK)
    with closing(smu.adapter):
        smu.reset()
        smu.use_front_terminals()
        smu.current_output_off_state = "HIMP"
        smu.apply_current(current_range=1, compliance_voltage=4.5)
        smu.measure_voltage(nplc=1, voltage=20, auto_range=False)
        smu.source_current = -1
        smu.enable_source()
        assert smu.voltage == approx(3.75 - 0.025 - 0.02, abs=2e-3)
        assert (smu.source_mode, smu.compliance_voltage, smu.voltage_nplc) == ("current", 4.5, 1)
        assert rig.state()["current_a"] == -1

        smu.disable_source()
        smu.voltage_output_off_state = "HIMP"
        smu.apply_voltage(voltage_range=20, compliance_current=0.5)
        smu.measure_current(current=1, auto_range=False)
        smu.source_voltage = 4.2
        smu.enable_source()
        assert smu.current == approx(0.5, abs=2e-3)
        smu.disable_source()
        assert (smu.source_enabled, smu.check_errors(), rig.state()["current_a"]) == (0, [], 0)


def test_dmm6500(desk):
    rig = desk(voltage_meter="dmm6500", temperature_meter="dmm6500")
    meter = KeithleyDMM6500(rig.resource("voltage_meter"), **LINK)
    with closing(meter.adapter):
        meter.measure_voltage(max_voltage=10)
        meter.nplc, meter.autozero_enabled = 2, False
        assert (meter.command_set, meter.mode, meter.nplc) == ("SCPI", "voltage", 2)
        assert meter.voltage == approx(3.75, abs=1e-3)
        assert (meter.voltage_range, meter.points_in_buffer, meter.check_errors()) == (10, 1, [])
    meter = KeithleyDMM6500(rig.resource("temperature_meter"), **LINK)
    with closing(meter.adapter):
        meter.measure_temperature()
        assert (meter.temperature, meter.check_errors()) == (approx(25, abs=0.6), [])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_34401a(desk):
    port = desk(voltage_meter="hp34401a").resource("voltage_meter")
    meter = HP34401A(f"ASRL{port}::INSTR", read_termination="\r\n", **LINK)
    with closing(meter.adapter):
        meter.remote_control_enabled = True
        meter.function_ = "DCV"
        meter.range_, meter.nplc, meter.auto_input_impedance_enabled = 10, 1, True
        assert (meter.function_, meter.range_, meter.autorange, meter.nplc) == ("DCV", 10, False, 1)
        assert meter.reading == approx(3.75, abs=1e-3)
        meter.sample_count, meter.trigger_source = 3, "BUS"
        meter.init_trigger()
        meter.write("*TRG")
        assert meter.stored_reading == approx([3.75] * 3, abs=1e-3)
        assert (meter.terminals_used, meter.check_errors()) == ("FRONT", [])


def test_spd1305x(desk):
    rig = desk("supply-load")
    supply = SPD1305X(rig.resource("supply"), visa_library="@py", timeout=30_000)
    with closing(supply.adapter):
        channel = supply.ch_1
        supply.enable_4W_mode()
        channel.voltage_setpoint, channel.current_limit = 4.2, 2
        channel.enable_output()
        assert (channel.voltage, channel.current) == approx((3.8, 2), abs=0.01)
        assert (channel.voltage_setpoint, supply.system_status_code) == (4.2, 0x31)
        channel.enable_output(False)
        assert (supply.system_status_code, rig.state()["current_a"]) == (0x20, 0)
