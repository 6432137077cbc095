import numpy as np
import pytest

from drivers import Envelope, InstrumentError, VirtualClock
from drivers.conformance import CHECKS, Subject
from sim_backend import CircuitCell, SimulatedCell, SimulatedCycler


def readings(cycler, clock, count):
    def one():
        clock.sleep_until(clock.now() + 1)
        return cycler.measure()

    return [one() for _ in range(count)]


@pytest.mark.parametrize("check", CHECKS)
def test_conformance(check):
    cell, clock = SimulatedCell("A", soc=0.5), VirtualClock()
    check(Subject(lambda: SimulatedCycler(cell, clock), clock))


def test_the_envelope_ends_a_discharge_and_the_reading_says_so():
    clock = VirtualClock()
    cycler = SimulatedCycler(CircuitCell(soc=0.02), clock, ideal=True)
    cycler.prepare(Envelope(2.5, 4.2, 5))
    cycler.set_current(-5)
    first, *_, last = readings(cycler, clock, 300)
    assert (first.current_a, first.limited) == (-5, False)
    assert (last.voltage_v, last.limited) == (pytest.approx(2.5), True)


def test_no_charge_passes_while_the_output_is_off():
    cell, clock = CircuitCell(soc=0.5), VirtualClock()
    cycler = SimulatedCycler(cell, clock)
    clock.sleep_until(100)
    cycler.set_current(5)
    clock.sleep_until(136)
    cycler.output_off()
    clock.sleep_until(1000)
    cycler.open_circuit_voltage()
    assert cell.soc == pytest.approx(0.51)


def test_the_serial_fixes_the_offset_and_the_seed_fixes_the_noise():
    def rest_v(**options):
        clock = VirtualClock()
        cycler = SimulatedCycler(CircuitCell(), clock, **options)
        cycler.set_current(0)
        return np.array([reading.voltage_v for reading in readings(cycler, clock, 2000)])

    first, second = rest_v(seed=1), rest_v(seed=2)
    assert (first == rest_v(seed=1)).all()
    assert np.std(first - second) == pytest.approx(2**0.5 * 2e-5, rel=0.1)
    assert first.mean() == pytest.approx(second.mean(), abs=2e-5)
    assert 2e-5 < abs(first.mean() - rest_v(seed=1, serial="SIM-2").mean()) < 3e-3


def test_a_ruined_cell_is_an_instrument_error_and_the_output_still_goes_off():
    clock = VirtualClock()
    with SimulatedCycler(SimulatedCell("A"), clock) as cycler:
        cycler.set_current(-5)
        with pytest.raises(InstrumentError, match="beyond its model"):
            readings(cycler, clock, 1000)
        clock.sleep_until(2000)
    assert not cycler.output_is_on()


def test_a_small_cycler_reads_a_small_current_as_finely():
    def error_a(range_a):
        cycler = SimulatedCycler(CircuitCell(), VirtualClock(), seed=1, max_current_a=range_a)
        cycler.set_current(0)
        return cycler.measure().current_a

    assert error_a(10) != 0
    assert error_a(0.1) == pytest.approx(error_a(10) / 100)
