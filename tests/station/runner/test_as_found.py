"""Runs that begin at whatever charge the cell arrives with."""

from itertools import groupby

import numpy as np
import pytest

from protocols import InputError, Protocol, load_protocol
from sim_backend import Ageing, CircuitCell, SimulatedCell
from station.runner import check_protocol, expected_duration_s
from station.traces.charge_left import counted_soc
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import CELL
from tests.station.runner.test_cycle import enough_at, instant

AS_FOUND = load_protocol("as-found")


@pytest.fixture(scope="module")
def whole():
    bench = instant(CircuitCell(soc=0.5))
    bench.checkpoints = []
    bench.run(AS_FOUND, on_checkpoint=enough_at(None, bench.checkpoints))
    return bench


@pytest.mark.parametrize("soc", [0, 1])
def test_a_check_measures_the_capacity_in_under_three_hours(soc):
    cell = SimulatedCell("A-1", soc=soc)
    end = instant(cell).run(AS_FOUND)
    assert (end.outcome, end.reason, end.warnings) == (Outcome.COMPLETED, "", ())
    assert end.duration_s < 3 * 3600
    assert expected_duration_s(AS_FOUND, CELL, soc) == pytest.approx(end.duration_s, rel=0.06)
    assert end.capacity.capacity_ah == pytest.approx(cell.truth.capacity_ah, rel=0.015)
    assert cell.charge_ah / cell.truth.capacity_ah == pytest.approx(end.left_at_soc, abs=0.015)


def test_the_whole_run_discharges_through_every_charge(whole):
    phases = [phase.value for phase, _ in groupby(row.phase for row in whole.samples)]
    assert phases == [
        *("rest", "excitation", "discharge", "hold", "rest", "charge", "full_hold", "full_rest"),
        *("measuring_discharge", "leave"),
    ]
    trace = whole.trace()
    held = 0.5 + trace.charge_ah[trace.current_a < -2] / 5
    assert np.histogram(held, bins=18, range=(0.05, 0.95))[0].min() > 100


def test_the_charge_that_a_killed_run_left_is_known_once_the_cell_was_emptied(whole):
    held = 0.5 + whole.trace().charge_ah[3999] / 5
    assert counted_soc(whole.samples[:500], 5, 2.5) is None
    assert counted_soc(whole.samples[:4000], 5, 2.5) == pytest.approx(held, abs=0.01)


@pytest.mark.parametrize("soc", [0, 0.05, 0.1, 0.2, 0.5, 1])
def test_the_first_result_comes_within_11_minutes_from_any_charge(soc):
    bench = instant(CircuitCell(soc=soc))
    end = bench.run(AS_FOUND, on_checkpoint=enough_at(1))
    assert (end.outcome, end.reason, end.capacity) == (Outcome.COMPLETED, "", None)
    assert 600 < end.first_result_s < 660
    assert bench.progress[0].left_s == pytest.approx(end.first_result_s, rel=0.05)
    assert end.left_at_soc == pytest.approx(bench.cell.soc, abs=0.04)
    assert bench.cell.soc > 0.1  # one that the test emptied is recharged for storage


@pytest.mark.parametrize("number", [1, 3, 8])
def test_a_test_that_ends_early_is_a_prefix_of_the_whole(whole, number):
    bench = instant(CircuitCell(soc=0.5))
    bench.run(AS_FOUND, on_checkpoint=enough_at(number))
    measured = [row for row in bench.samples if row.phase is not Phase.LEAVE]
    assert measured == whole.samples[: len(whole.checkpoints[number - 1].trace)]


def test_a_test_that_has_measured_the_capacity_closes_its_cycle(whole):
    bench = instant(CircuitCell(soc=0.5))
    end = bench.run(AS_FOUND, on_checkpoint=enough_at(len(whole.checkpoints)))
    assert whole.checkpoints[-1].full and bench.samples == whole.samples
    assert end.capacity.capacity_ah == pytest.approx(5, rel=0.01)


def test_a_cell_that_warms_is_eased_and_still_measured():
    bench = instant(CircuitCell(ageing=Ageing(resistance_ohm=0.03), soc=0.9))
    end = bench.run(AS_FOUND)
    assert (end.outcome, end.reason) == (Outcome.COMPLETED, "")
    assert "went on at 3.5 A" in end.warnings[0]
    assert end.capacity.capacity_ah == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cycle": None}, "needs a cycle"),
        ({"steps": [{"c_rate": 1, "until_voltage_v": 4}]}, "only a current and a duration_s"),
        ({"arrival": {"ranges": [{"low": 0.5, "high": 0.2, "steps": AS_FOUND.steps}]}}, "overlap"),
    ],
)
def test_an_arrival_that_cannot_be_run_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Protocol.model_validate(AS_FOUND.model_dump() | change)


def test_the_steps_of_every_range_are_checked():
    fast = {"low": 0.9, "high": 1, "steps": [{"c_rate": -3, "duration_s": 60}]}
    protocol = Protocol.model_validate(AS_FOUND.model_dump() | {"arrival": {"ranges": [fast]}})
    with pytest.raises(InputError, match="15 A"):
        check_protocol(protocol, CELL)
