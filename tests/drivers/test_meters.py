import sys

import pytest

from drivers import InstrumentError
from sim_backend.emulators import Fault
from tests.drivers.rigs import connect, prepared, virtual_rig, wait

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
every_meter = pytest.mark.parametrize(
    "model", ["keysight-34461a", "dmm6500", pytest.param("hp34401a", marks=needs_pty)]
)


@every_meter
def test_it_reads_the_cell_in_the_time_that_it_declares(model):
    with virtual_rig(voltage_meter=model) as (rig, clock), connect(rig, "voltage_meter") as meter:
        assert meter.identity.simulated
        assert meter.read() == pytest.approx(rig.state()["voltage_v"], abs=0.001)
        started_s = clock.now()
        meter.read()
        assert 0 < clock.now() - started_s <= meter.reading_time_s


@every_meter
def test_a_lead_that_falls_off_reads_zero(model):
    with virtual_rig(voltage_meter=model) as (rig, _), connect(rig, "voltage_meter") as meter:
        rig.inject(Fault("open_lead", target="voltage_meter"))
        assert abs(meter.read()) < 0.01


@every_meter
def test_an_overflow_is_never_a_reading(model):
    with virtual_rig(voltage_meter=model) as (rig, _), connect(rig, "voltage_meter") as meter:
        rig.inject(Fault("overflow", target="voltage_meter"))
        with pytest.raises(InstrumentError, match="out of range"):
            meter.read()
        assert 3 < meter.read() < 4.2


@pytest.mark.parametrize(
    ("model", "sensor"),
    [
        *(("keysight-34461a", sensor) for sensor in ("pt100", "thermistor-5k")),
        *(("dmm6500", sensor) for sensor in ("pt100", "thermistor-5k", "thermistor-10k")),
    ],
)
def test_temperature(model, sensor):
    with (
        virtual_rig(temperature_meter=model) as (rig, _),
        connect(rig, "temperature_meter", sensor=sensor) as meter,
    ):
        assert (meter.quantity, meter.read()) == ("temperature", pytest.approx(25, abs=0.5))


def test_a_meter_that_restarts_is_set_up_again():
    with (
        virtual_rig(temperature_meter="dmm6500") as (rig, _),
        connect(rig, "temperature_meter", sensor="pt100", timeout_s=1) as meter,
    ):
        meter.read()
        rig.inject(Fault("power_cycle", target="temperature_meter"))
        with pytest.raises(InstrumentError):
            meter.read()
        assert meter.read() == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize(
    ("model", "role", "query"),
    [
        ("keithley2460", "voltage_meter", "READ?"),
        ("keithley2460", "cycler", "READ?"),
        ("keysight-rp7900", "cycler", "MEAS:VOLT?"),
        ("ngu201", "cycler", "READ?"),
    ],
)
def test_a_reply_sent_twice_does_not_leave_the_readings_one_behind(model, role, query):
    with (
        virtual_rig(model, voltage_meter="dmm6500") as (rig, _),
        prepared(rig) as cycler,
        connect(rig, "voltage_meter") as meter,
    ):
        read = meter.read if role == "voltage_meter" else lambda: cycler.measure().voltage_v
        cycler.set_current(0)
        rig.inject(Fault("stray_reply", target=role, match=query))
        with pytest.raises(InstrumentError):
            read()
        cycler.set_current(5)
        assert read() == pytest.approx(rig.state()["voltage_v"], abs=0.005)


@pytest.mark.parametrize(
    ("model", "role", "variant", "value"),
    [
        ("keysight-34461a", "voltage_meter", "no_impedance_command", 3.75),
        ("dmm6500", "voltage_meter", "no_impedance_command", 3.75),
        ("dmm6500", "temperature_meter", "no_unit_command", 25),
    ],
)
def test_a_meter_that_lacks_a_command_reads_all_the_same_and_says_so(model, role, variant, value):
    with (
        virtual_rig(variants=[variant], **{role: model}) as (rig, _),
        connect(rig, role, sensor="pt100") as meter,
    ):
        assert meter.read() == pytest.approx(value, rel=0.02)
        assert "left as a reset sets it" in meter.fallbacks[0]


def test_a_sensor_that_has_come_loose_reads_the_room():
    with (
        virtual_rig(temperature_meter="dmm6500") as (rig, clock),
        prepared(rig) as cycler,
        connect(rig, "temperature_meter", sensor="pt100") as meter,
    ):
        cycler.set_current(-5)
        wait(clock, 600)
        assert meter.read() > 30
        rig.inject(Fault("loose_sensor", target="temperature_meter"))
        assert meter.read() == pytest.approx(25, abs=0.5)
