import random
from dataclasses import replace

import pytest

from sim_backend import Ageing, SimulatedCell
from sim_backend.circuit import CircuitCell
from station.runner.stuck_readings import WINDOW, StuckReading
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import CELL, FakeBench, make_protocol, shifted


def assert_fault(bench, message, within_s=None, protocol=None):
    end = bench.run(protocol)
    assert (end.outcome, end.output_confirmed_off) == (Outcome.FAULT, True)
    assert message in end.reason
    assert not bench.cycler.output_is_on()
    if within_s is not None:
        assert bench.excitation_s < within_s


def rounded(volts, amperes):
    return lambda m: replace(
        m,
        voltage_v=round(m.voltage_v / volts) * volts,
        current_a=round(m.current_a / amperes) * amperes,
    )


def stuck(*fields):
    first = []

    def change(value):
        first.append(value)
        return replace(value, **{f: getattr(first[0], f) for f in fields}) if fields else first[0]

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (shifted(voltage_v=2), "above its limit of 4.2 V"),
        (shifted(voltage_v=-2), "below its limit of 2.5 V"),
        (shifted(temperature_c=30), "temperature"),
        (shifted(temperature_c=-30), "temperature"),
        (shifted(current_a=0.5), "beyond the cell's limit of 5 A"),
        (shifted(current_a=-0.3), "not following"),
        (shifted(current_a=-10), "not following"),
        (shifted(voltage_v=0.02), "sense lead is open"),
        (shifted(voltage_v=-0.02), "sense lead is open"),
        (shifted(voltage_v=float("nan")), "not a number"),
    ],
)
def test_a_lasting_fault_ends_the_run_at_the_next_sample(change, message):
    bench = FakeBench()
    bench.from_excitation(40, change)
    assert_fault(bench, message, within_s=41.5)


def test_the_sample_that_broke_a_limit_is_kept_whatever_the_period():
    bench = FakeBench()
    bench.from_excitation(43, shifted(temperature_c=30))
    assert_fault(bench, "temperature", 44.5, make_protocol(period_s=10))
    assert bench.samples[-1].temperature_c > 45


def test_a_cell_that_reaches_its_voltage_limit_spoils_the_excitation():
    bench = FakeBench(CircuitCell(ageing=Ageing(resistance_ohm=0.26), soc=0))
    assert_fault(bench, "at its voltage limit of 4.2 V")
    assert bench.samples[-1].limited


def test_a_discharge_that_carries_no_current_is_not_taken_for_an_empty_cell():
    bench = FakeBench()
    bench.cycler.hold_voltage = lambda *_: None
    assert_fault(bench, "not following")


def test_a_cell_that_never_empties_meets_the_charge_limit():
    cell = CircuitCell(soc=0.9)
    cell._capacity_as *= 3
    bench = FakeBench(cell, reading_s=0)
    assert_fault(bench, "more than the LG M50", None, make_protocol(discharge={"c_rate": 1}))
    assert bench.trace().charge_ah[-1] == pytest.approx(-6, abs=0.01)


@pytest.mark.parametrize("unit", ["meter", "cycler"])
def test_a_meter_and_a_cycler_that_disagree_are_a_fault(unit):
    bench = FakeBench(meter=True)
    change = shifted(voltage_v=0.03) if unit == "cycler" else lambda volts: volts - 0.03
    bench.from_excitation(70, change, on=getattr(bench, unit))
    assert_fault(bench, "disagree", within_s=72)


def test_a_voltage_that_moves_between_cycler_and_meter_is_no_disagreement():
    cell = CircuitCell(soc=0)
    cell._capacity_as /= 15  # 90 mV/s at first
    bench = FakeBench(cell, meter=True, reading_s=0.3)
    bench.meter.reading_time_s = 0.3
    assert bench.run(make_protocol((5, 2), rest_s=5)).reason == ""


@pytest.mark.parametrize("at_s", [0, 1.5, 30, 59.5, 60, 149.5])
@pytest.mark.parametrize(
    "change",
    [
        shifted(voltage_v=0.03),
        shifted(voltage_v=-3),
        shifted(current_a=-0.1),
        shifted(current_a=40),
        shifted(temperature_c=50),
    ],
)
def test_one_garbled_reading_is_replaced(at_s, change):
    bench = FakeBench(CircuitCell(soc=0), ideal=True)
    bench.from_excitation(at_s, change, times=1)
    assert bench.run(make_protocol(rest_s=3)).reason == ""
    assert bench.tampered == 1
    true = set(bench.cycler.voltages.values())
    assert sum(s.voltage_v not in true for s in bench.rows()) == 2  # the two edge rows
    assert {s.current_a for s in bench.rows()} == {5, 0, 3}
    assert max(s.temperature_c for s in bench.rows()) < 30


@pytest.mark.parametrize("by_v", [0.006, -0.015, 1])
def test_two_readings_that_are_wrong_alike_are_replaced(by_v):
    bench = FakeBench(CircuitCell(soc=0), ideal=True)
    bench.from_excitation(85, shifted(voltage_v=by_v), times=2)  # late in a rest
    assert bench.run(make_protocol(rest_s=3)).reason == ""
    assert bench.tampered == 2
    true = set(bench.cycler.voltages.values())
    assert sum(s.voltage_v not in true for s in bench.rows()) == 2  # the two edge rows


@pytest.mark.parametrize("times", [1, 2, 5])
@pytest.mark.parametrize("by_v", [0.006, -0.006])
@pytest.mark.parametrize("at_s", [5, 20, 40, 100])
def test_a_small_spike_does_not_hide_in_a_rising_voltage(at_s, by_v, times):
    bench = FakeBench(CircuitCell(soc=0), ideal=True)
    bench.from_excitation(at_s, shifted(voltage_v=by_v), times=times)
    assert bench.run(make_protocol(rest_s=3)).reason == ""
    assert bench.tampered == times
    true = set(bench.cycler.voltages.values())
    assert sum(s.voltage_v not in true for s in bench.rows()) == 2  # the two edge rows


@pytest.mark.parametrize("at_s", [0, 1.5, 2.5, 3.5, 92.5])
def test_one_small_spike_is_replaced_early_in_a_step_too(at_s):
    bench = FakeBench(CircuitCell(soc=0), ideal=True)
    bench.from_excitation(at_s, shifted(voltage_v=-0.006), times=1)
    assert bench.run(make_protocol(rest_s=3)).reason == ""
    true = set(bench.cycler.voltages.values())
    assert sum(s.voltage_v not in true for s in bench.rows()) == 2  # the two edge rows


def test_a_garbled_current_does_not_end_the_hold():
    bench = FakeBench()
    count = iter(range(1, 10**6))
    bench.cycler.tamper = lambda m: (
        m if next(count) % 7 else replace(m, current_a=m.current_a / 100)
    )
    assert bench.run().reason == ""
    assert -0.25 <= bench.rows(Phase.HOLD)[-1].current_a < -0.2


@pytest.mark.parametrize("fields", [(), ("voltage_v",)])
@pytest.mark.parametrize("at_s", [5, 30, 65, 135])
def test_frozen_readings_are_a_fault(at_s, fields):
    bench = FakeBench()
    bench.from_excitation(at_s, stuck(*fields))
    assert_fault(bench, "frozen", within_s=at_s + 8)


def test_a_frozen_meter_is_a_fault():
    bench = FakeBench(meter=True)
    bench.from_excitation(125, stuck(), on=bench.meter)
    assert_fault(bench, "frozen", within_s=133)


def test_a_frozen_thermometer_is_a_fault():
    bench = FakeBench()
    bench.from_excitation(20, stuck("temperature_c"))
    assert_fault(bench, "temperature reading is frozen", within_s=28)


@pytest.mark.parametrize("ideal", [True, False])
@pytest.mark.parametrize("digits", [0, 1, 2, 3])
def test_a_coarse_thermometer_is_not_frozen(digits, ideal):
    bench = FakeBench(CircuitCell(soc=0.15), ideal=ideal)
    bench.cycler.tamper = lambda m: replace(m, temperature_c=round(m.temperature_c, digits))
    assert bench.run(make_protocol((5, 300), (0, 300), (0.1, 300))).reason == ""


def test_a_frozen_hold_is_a_fault():
    bench = FakeBench()
    freeze = stuck()
    bench.cycler.tamper = lambda m: freeze(m) if len(bench.rows(Phase.HOLD)) > 25 else m
    assert_fault(bench, "frozen")
    # An electronic load's current is flat for some readings too, so it takes a window of repeats.
    assert len(bench.rows(Phase.HOLD)) <= 25 + WINDOW + 3


def test_a_frozen_coarse_reading_shows_at_the_next_edge():
    bench = FakeBench()
    coarse, freeze = rounded(0.01, 0.001), stuck("voltage_v")
    bench.cycler.tamper = lambda m: freeze(coarse(m)) if bench.excitation_s > 30 else coarse(m)
    assert_fault(bench, "frozen", within_s=64)


def test_a_voltage_that_stands_still_while_charge_passes_is_frozen():
    bench = FakeBench(CircuitCell(soc=0.5))
    freeze = stuck("voltage_v")
    bench.cycler.tamper = lambda m: freeze(m) if bench.clock.now() > 5 else m
    assert_fault(bench, "frozen")
    assert bench.cell.soc > 0.35


@pytest.mark.parametrize("ideal", [True, False])
@pytest.mark.parametrize("resolution", [1e-12, 1e-5, 1e-4, 1e-3, 1e-2])
def test_a_quiet_cell_on_a_coarse_instrument_is_not_frozen(resolution, ideal):
    bench = FakeBench(CircuitCell(soc=0.15), ideal=ideal)
    bench.cycler.tamper = rounded(resolution, resolution)
    assert bench.run(make_protocol((5, 100), (0, 300), (0.1, 300), rest_s=1500)).reason == ""


@pytest.mark.parametrize("counts", [0.2, 0.5, 1, 2, 5, 20])
def test_noise_of_any_size_is_never_frozen(counts):
    draws, signal = random.Random(1), StuckReading(coarsest=100)
    for _ in range(50_000):
        signal.add(round(draws.gauss(0, counts)))
        assert not signal.frozen


def test_a_noisy_instrument_with_no_thermometer_completes():
    bench, draws = FakeBench(), random.Random(1)
    bench.cycler.tamper = lambda m: replace(
        shifted(voltage_v=draws.gauss(0, 0.002), current_a=draws.gauss(0.01, 0.01))(m),
        temperature_c=None,
    )
    assert bench.run(make_protocol(rest_s=1800)).reason == ""
    assert {sample.temperature_c for sample in bench.samples} == {None}


@pytest.mark.parametrize("soc", [-0.0003, 0.0, 1.003])
def test_a_cell_that_arrives_at_either_end_completes(soc):
    bench = FakeBench(reading_s=0)
    bench.cell.soc = soc
    assert bench.run(make_protocol(discharge={"c_rate": 1})).reason == ""
    assert bench.rows(Phase.REST)[-1].voltage_v == pytest.approx(2.52, abs=0.03)


@pytest.mark.parametrize(
    ("age", "soc"),
    [("lli=0.25,lam_n=0.15,lam_p=0.1,resistance_ohm=0.035,kinetics=0.6", 1.0), ("lam_n=0.3", 0.0)],
)
def test_a_badly_aged_dfn_cell_raises_no_false_alarm(age, soc):
    bench = FakeBench(SimulatedCell("OLD", Ageing.parse(age), soc=soc), meter=True)
    protocol = make_protocol((5, 120), (0, 30), (5, 200), (-5, 20), (5, 60), rest_s=600)
    assert bench.run(protocol).reason == ""
    assert min(bench.cycler.voltages.values()) > CELL.limits.min_voltage_v - 0.002


def test_a_current_that_freezes_as_a_hold_begins_is_named_within_minutes():
    bench, held = FakeBench(reading_s=0), []

    def freeze(measurement):
        if len(bench.rows(Phase.HOLD)) >= 3 and not held:
            held.append(measurement)
        return held[0] if held else measurement

    bench.cycler.tamper = freeze
    end = bench.run()
    assert "frozen" in end.reason and end.duration_s < 1200
