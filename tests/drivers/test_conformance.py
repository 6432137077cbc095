import dataclasses
import sys
from functools import partial

import pytest

from drivers import VirtualClock
from drivers.conformance import CHECKS, ConformanceError, Subject, check_meter
from sim_backend import CircuitCell, SimulatedCycler
from station.bench.command_file import CommandFile
from tests.drivers.rigs import EVERY_VARIANT, connect, virtual_rig


# A Neware takes no setpoints.
@pytest.mark.parametrize(("model", "variants"), [e for e in EVERY_VARIANT if "neware" not in e.id])
def test_each_driver_conforms_on_every_variant(model, variants):
    with virtual_rig(model, variants=variants) as (rig, clock):
        for check in CHECKS:
            # An EBC sets voltages to 10 mV, and nears a lower one in steps of current.
            coarse = {"voltage_tolerance_v": 0.02} if model.startswith("ebc") else {}
            check(Subject(lambda: connect(rig), clock, **coarse))
        assert not rig.state().get("both_on")


@pytest.mark.parametrize("variants", [(), ("sense_command",)])
def test_the_generic_driver_conforms(variants):
    with virtual_rig("ngu201", variants=variants) as (rig, clock):
        for check in CHECKS:
            check(Subject(lambda: connect(rig, driver="generic-scpi"), clock))


def test_the_generic_driver_rests_a_source_whose_limits_do_not_go_to_zero():
    def level(header, sign=""):
        return {"set": f"{header} {sign}{{value}}", "query": f"{header}?", "resolution": 0.05}

    file = CommandFile(
        **{"model": "RP79", "max_charge_a": 9, "max_discharge_a": 9, "max_voltage_v": 9},
        **{"four_wire": "built-in", "high_impedance_off": "built-in", "least_current_a": 0.41},
        voltage=level("VOLT"),
        current_limit=level("CURR:LIM"),
        discharge_limit=level("CURR:LIM:NEG", "-"),
    )
    with virtual_rig("keysight-rp7900") as (rig, clock):
        source = partial(connect, rig, driver="generic-scpi", commands=file.model_dump())
        for check in CHECKS:
            check(Subject(source, clock))


@pytest.mark.parametrize("model", ["keysight-34461a", "keysight-34465a", "dmm6500", "hp34401a"])
def test_each_meter_conforms_through_pyvisa_or_pyserial(model):
    if (model, sys.platform) == ("hp34401a", "win32"):
        pytest.skip("needs a pseudo-terminal")
    with virtual_rig(voltage_meter=model) as (rig, _):
        meter, true_v = partial(connect, rig, "voltage_meter"), rig.state()["voltage_v"]
        check_meter(meter, true_v, 0.001)
        with pytest.raises(ConformanceError, match="it must read"):
            check_meter(meter, true_v + 0.01, 0.001)


def simulated(cycler_class):
    clock = VirtualClock()
    cycler = cycler_class(CircuitCell(soc=0.5), clock, seed=1)
    return Subject(lambda: cycler, clock)


@pytest.mark.parametrize("check", CHECKS)
def test_the_simulated_cycler_conforms(check):
    check(simulated(SimulatedCycler))


class Clips(SimulatedCycler):
    def set_current(self, current_a):
        super().set_current(max(-1.0, min(1.0, current_a)))


class DischargesOnPositive(SimulatedCycler):
    def set_current(self, current_a):
        super().set_current(-current_a)

    def measure(self):
        reading = super().measure()
        return dataclasses.replace(reading, current_a=-reading.current_a)


class NeverLimited(SimulatedCycler):
    def measure(self):
        return dataclasses.replace(super().measure(), limited=False)


class StaysOn(SimulatedCycler):
    def __exit__(self, *exception):
        pass


@pytest.mark.parametrize(
    ("broken", "complaint"),
    [
        (Clips, "must raise InstrumentError"),
        (DischargesOnPositive, "must raise the cell's voltage"),
        (NeverLimited, "must be called limited"),
        (StaysOn, "with block"),
    ],
)
def test_the_suite_catches_a_broken_cycler(broken, complaint):
    with pytest.raises(ConformanceError, match=complaint):
        for check in CHECKS:
            check(simulated(broken))
