import dataclasses

import pytest

from drivers import VirtualClock
from drivers.conformance import CHECKS, ConformanceError, Subject
from sim_backend import CircuitCell, SimulatedCycler
from tests.drivers.rigs import CYCLERS, connect, virtual_rig


@pytest.mark.parametrize(
    ("model", "driver"),
    [
        *((model, None) for model in (*CYCLERS, "keithley2450", "keysight-n6974a")),
        ("ngu201", "generic-scpi"),
    ],
)
def test_each_driver_conforms_through_pyvisa(model, driver):
    with virtual_rig(model) as (rig, clock):
        for check in CHECKS:
            check(Subject(lambda: connect(rig, driver=driver), clock))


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
