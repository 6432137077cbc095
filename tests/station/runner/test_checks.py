from dataclasses import replace

import pytest

from drivers import Capabilities, Envelope, InstrumentError, OutputNotOffError
from protocols import load_protocol, shipped_names
from station.errors import InputError, StationFault
from station.runner import check_protocol, preflight
from station.traces.samples import Outcome
from tests.station.runner.fakes import CELL, FakeBench, make_protocol, raising

CYCLER = Capabilities(max_charge_a=7, max_discharge_a=7, max_voltage_v=7)


@pytest.mark.parametrize("name", shipped_names())
def test_shipped_protocols_suit_the_default_cell(name):
    assert check_protocol(load_protocol(name), CELL, CYCLER) is None


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (
            make_protocol((5, 10), (5.1, 10)),
            "charges at 5.1 A in step 2, but the LG M50 allows 5 A",
        ),
        (make_protocol((5, 100), (-6, 10)), "discharges at 6 A in step 2"),
        (make_protocol(discharge={"c_rate": 2}), "discharges at 10 A in conditioning"),
        (make_protocol((-1, 60), (5, 600)), "By step 1.*from an empty cell"),
        (make_protocol((5, 60), (-5, 61), (5, 60)), "By step 2.*from an empty cell"),
        (make_protocol((5, 3700), (-5, 3000)), "By step 1.*holds 5 Ah"),
        (make_protocol(hold_until={"current_a": 3}), "Lower hold_until"),
    ],
)
def test_a_protocol_beyond_the_cell_is_refused(protocol, message):
    with pytest.raises(InputError, match=message):
        check_protocol(protocol, CELL, None)


def test_exactly_full_and_exactly_empty_are_allowed():
    assert check_protocol(make_protocol((5, 3600), (-5, 3600)), CELL, None) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_charge_a": 1.05}, "in step 1, but the cycler allows 1.05 A"),
        ({"max_discharge_a": 2}, "in conditioning, but the cycler allows 2 A"),
        ({"max_voltage_v": 4}, "cycler only to 4 V"),
        ({"reading_time_s": 1.2}, "Raise sample_period_s"),
        ({"reading_time_s": 0.6}, "Lengthen the step"),
    ],
)
def test_a_protocol_beyond_the_cycler_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        check_protocol(make_protocol((5, 1)), CELL, replace(CYCLER, **change))


def test_the_meters_count_towards_the_reading_time():
    bench = FakeBench(meter=True, thermometer=True)
    with pytest.raises(InputError, match=r"takes 0\.24 s"):
        preflight(bench.channel, make_protocol(period_s=0.2), CELL)


def test_preflight_arms_the_cycler_and_passes_no_charge():
    bench = FakeBench(meter=True, thermometer=True)
    preflight(bench.channel, make_protocol((3, 60)), CELL)
    assert bench.cycler._envelope == Envelope(2.5, 4.2, 3.0)
    assert (bench.cell.soc, bench.cycler.output_is_on()) == (0.03, False)


@pytest.mark.parametrize(
    ("voltage_v", "message"),
    [(0.002, "No cell"), (-3.6, "reversed"), (2.1, "outside"), (4.3, "outside")],
)
def test_a_wrong_cell_gets_no_current(voltage_v, message):
    bench = FakeBench()
    bench.cycler.open_circuit_voltage = lambda: voltage_v
    with pytest.raises(StationFault, match=message):
        preflight(bench.channel, make_protocol(), CELL)
    end = bench.run()
    assert (end.outcome, bench.cycler.edges, bench.samples) == (Outcome.FAULT, [], [])
    assert message in end.reason


def test_an_output_found_on_is_switched_off_and_reported():
    bench = FakeBench()
    bench.cycler.set_current(1.0)
    with pytest.raises(StationFault, match="already on"):
        preflight(bench.channel, make_protocol(), CELL)
    assert not bench.cycler.output_is_on()


def test_an_output_found_on_that_stays_on_is_announced():
    bench = FakeBench()
    bench.cycler.set_current(1.0)
    bench.cycler.output_off = raising(OutputNotOffError("no reply"))
    with pytest.raises(OutputNotOffError, match=r"^THE OUTPUT MAY STILL BE ON.*already on"):
        preflight(bench.channel, make_protocol(), CELL)


@pytest.mark.parametrize(
    ("unit", "tamper", "message"),
    [
        ("meter", lambda volts: 0.0, "disagree"),
        ("thermometer", lambda degc: 52.0, "52.0 degC"),
        ("thermometer", lambda degc: 4.0, "4.0 degC"),
        ("meter", raising(InstrumentError("no reply")), "no reply"),
    ],
)
def test_the_meters_are_checked_first(unit, tamper, message):
    bench = FakeBench(meter=True, thermometer=True)
    getattr(bench, unit).tamper = tamper
    with pytest.raises(StationFault, match=message):
        preflight(bench.channel, make_protocol(), CELL)
