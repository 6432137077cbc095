"""The wrong cell, a removed cell, and a thermometer that does not follow the cell."""

import random
from dataclasses import replace

import pytest

from protocols import Step, load_protocol
from sim_backend import Ageing, CircuitCell, SimulatedCell
from sim_backend.terminals import CellState
from station.bench.simulated import parameter_set_of
from station.errors import StationFault
from station.model import load_cell_type
from station.model.datasheet import CHEMISTRIES, Datasheet, scaled_cell_type
from station.runner import Decision
from station.runner.readings import Reading, Trend
from station.runner.sample_checks import SampleChecks, Setpoint
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import CELL, FakeBench, make_protocol


def conditioned(name, held, **options):
    """A run of a shipped protocol as far as its first long charge, with no thermometer."""
    bench = FakeBench(held, reading_s=0)
    bench.true_c = []

    def unread(measurement):
        bench.true_c.append(measurement.temperature_c)
        return replace(measurement, temperature_c=None)

    bench.cycler.tamper = unread
    if not (protocol := load_protocol(name)).arrival:
        brief = {"steps": (Step(c_rate=0.1, duration_s=2),), "cycle": None}
        protocol = protocol.model_copy(update=brief)

    def stop_charging(progress):
        if progress.phase is Phase.CHARGE:
            bench.stop.set()

    bench.run(protocol, on_progress=stop_charging, **options)
    return bench


def assert_never_charged(bench, evidence):
    assert bench.end.outcome is Outcome.FAULT
    assert "wrong cell" in bench.end.reason and evidence in bench.end.reason
    assert max(row.current_a for row in bench.samples) < 0.01


@pytest.mark.parametrize("name", ["default", "adaptive", "as-found"])
@pytest.mark.parametrize(
    ("capacity_ah", "soc", "evidence"),
    [
        (1.5, 0.1, "it gave"),
        (1.5, 0.32, "it gave"),  # where it is most like a cell that has lost lithium
        (1.5, 0.5, "it gave"),
        (2, 0.9, "it gave"),
        (0.6, 0.5, "resistance"),
        (0.3, 0.04, "resistance"),
    ],
)
def test_a_much_smaller_cell_is_never_charged(name, capacity_ah, soc, evidence):
    assert_never_charged(conditioned(name, CircuitCell(soc=soc, capacity_ah=capacity_ah)), evidence)


@pytest.mark.parametrize("soc", [0.05, 0.3, 0.6])
def test_a_small_cell_whose_test_ends_early_is_not_charged_for_storage(soc):
    cell = CircuitCell(soc=soc, capacity_ah=1.5)
    bench = conditioned("as-found", cell, on_checkpoint=lambda _: Decision(True), leave_at=0.9)
    assert max(row.current_a for row in bench.samples) < 0.01
    assert "label" in " ".join([bench.end.reason, *bench.end.warnings])


def test_a_sound_cell_of_a_type_whose_curves_end_above_its_limit_is_not_doubted():
    sheet = Datasheet("NMC", 2.5, 2.5, 4.2, 4, 20)
    kind = scaled_cell_type(load_cell_type(CHEMISTRIES["nmc"]), sheet)
    made = {"parameter_set": parameter_set_of(kind), "window_v": (2.5, 4.2)}
    cell = SimulatedCell("A", Ageing(lli=0.12, lam_n=0.08), soc=0.1, **made)
    end = conditioned("as-found", cell, cell=kind).end
    assert (end.outcome, [each.code for each in end.warnings]) == (Outcome.STOPPED, ["left_empty"])


@pytest.mark.parametrize("name", ["default", "adaptive", "as-found"])
def test_with_no_thermometer_a_small_cell_is_emptied_gently(name):
    cell = CircuitCell(soc=0.6, capacity_ah=1.2)
    bench = conditioned(name, cell)
    assert "no thermometer" in bench.end.warnings[0]
    assert 35 < max(bench.true_c) < 45


def test_a_hold_that_ends_at_a_high_current_does_not_keep_the_discharge_high():
    bench = FakeBench(CircuitCell(soc=0.6, capacity_ah=0.8), reading_s=0)
    bench.cycler.tamper = lambda measurement: replace(measurement, temperature_c=None)
    bench.run(make_protocol(hold_until={"c_rate": 0.4}))
    assert_never_charged(bench, "it gave")
    assert bench.rows(Phase.DISCHARGE)[20].current_a == pytest.approx(-0.76, abs=0.02)


@pytest.mark.parametrize(
    ("ohm", "soc", "is_slowed"), [(0, 1, False), (0.02, 0.2, False), (0.02, 1, True)]
)
def test_with_no_thermometer_a_long_discharge_of_a_worn_cell_is_slowed(ohm, soc, is_slowed):
    bench = conditioned("adaptive", CircuitCell(ageing=Ageing(resistance_ohm=ohm), soc=soc))
    assert (bench.end.reason, "no thermometer" in bench.end.warnings[0]) == ("", is_slowed)
    assert max(bench.true_c) < 45


@pytest.mark.parametrize("name", ["default", "adaptive"])
@pytest.mark.parametrize("capacity_ah", [0.1, 0.3, 0.5])
def test_a_tiny_cell_that_falls_to_the_limit_at_once_is_not_held_there(name, capacity_ah):
    bench = conditioned(name, CircuitCell(soc=0.3, capacity_ah=capacity_ah))
    assert_never_charged(bench, "resistance")
    assert max(bench.true_c) < 30


def test_an_iron_phosphate_cell_is_never_charged():
    assert_never_charged(
        conditioned("default", SimulatedCell("", soc=0.5, parameter_set="Prada2013")), "phosphate"
    )


@pytest.mark.parametrize("name", ["default", "adaptive", "as-found"])
@pytest.mark.parametrize(("capacity_ah", "ohm"), [(0.6, 0.09), (1.5, 0.04)])
def test_a_small_iron_phosphate_cell_is_never_charged(name, capacity_ah, ohm, monkeypatch):
    """From 3.29 V it gives as much charge as an LG M50, so only its slope tells."""
    curve_v = (0, 2.0, 2.6, 2.9, 3.1, 3.2, 3.25, 3.29, 3.33, 3.45, 4.8)
    monkeypatch.setattr("sim_backend.circuit.OCV_V", curve_v)
    monkeypatch.setattr("sim_backend.circuit.SERIES_OHM", ohm * capacity_ah / 5)
    cell = CircuitCell(soc=0.5, capacity_ah=capacity_ah)
    assert_never_charged(conditioned(name, cell), "phosphate")


def test_the_level_of_a_cobalt_oxide_cell_is_not_taken_for_iron_phosphate(monkeypatch):
    curve_v = (0, 2.5, 3.2, 3.55, 3.67, 3.69, 3.74, 3.81, 4.0, 4.2, 4.8)
    monkeypatch.setattr("sim_backend.circuit.OCV_V", curve_v)
    assert conditioned("default", CircuitCell(soc=0.4)).end.reason == ""


@pytest.mark.parametrize("name", ["default", "adaptive", "as-found"])
@pytest.mark.parametrize("soc", [0.005, 0.1, 0.5])
@pytest.mark.parametrize(
    "age", ["lli=0.28", "lli=0.35,lam_n=0.3,lam_p=0.25,resistance_ohm=0.03,kinetics=0.3"]
)
def test_a_cell_worn_to_60_percent_still_runs(name, soc, age):
    cell = SimulatedCell("OLD", Ageing.parse(age), soc=soc)
    assert cell.truth.soh_percent < 62
    assert conditioned(name, cell).end.outcome is not Outcome.FAULT


def test_a_small_cell_of_low_resistance_is_never_charged(monkeypatch):
    monkeypatch.setattr("sim_backend.circuit.SERIES_OHM", 0.018)  # 60 mOhm at 1.5 Ah
    assert_never_charged(conditioned("default", CircuitCell(soc=0.5, capacity_ah=1.5)), "it gave")


@pytest.mark.parametrize(("capacity_ah", "is_doubted"), [(1.8, True), (4, False)])
def test_a_cell_that_may_be_worn_or_smaller_runs_with_a_warning(capacity_ah, is_doubted):
    end = conditioned("adaptive", CircuitCell(soc=0.3, capacity_ah=capacity_ah)).end
    assert end.outcome is Outcome.COMPLETED
    assert any("or a smaller cell" in text for text in end.warnings) == is_doubted


def test_the_collapse_of_a_worn_cell_at_empty_is_not_taken_for_a_loose_contact():
    """The last readings of a simulated cell that has lost 42 % of its negative electrode."""

    def watch(higher_v):
        guard, trend = SampleChecks(CELL), Trend()
        guard.expect(Setpoint(-5, 2.5))
        for time_s, voltage_v in enumerate([2.681, 2.674, 2.664, 2.65, 2.625, 2.545]):
            reading = Reading(time_s, 0, -5, *[voltage_v + higher_v] * 2, None, False)
            guard.check(reading, trend)
            trend.readings.append(reading)

    watch(0)
    with pytest.raises(StationFault, match="jumped"):
        watch(1)


class Removable(CircuitCell):
    """Once it is out, the leads read whatever the source aims at."""

    is_out = False

    def step(self, drive, duration_s, **options):
        if self.is_out:
            return CellState(0.0, drive.voltage_v, 25.0)
        return super().step(drive, duration_s, **options)


@pytest.mark.parametrize("phase", list(Phase))
def test_a_removed_cell_is_named_at_once(phase):
    bench = FakeBench(Removable(soc=0.03), reading_s=0)

    def remove(progress):
        bench.cell.is_out |= progress.phase is phase is bench.samples[-20:][0].phase

    protocol = make_protocol().model_copy(update={"cycle": load_protocol("adaptive").cycle})
    end = bench.run(protocol, on_progress=remove)
    assert end.outcome is Outcome.FAULT
    assert bench.samples[-2].phase is phase
    assert "was removed" in end.reason
    assert end.capacity is None or phase is Phase.LEAVE


def test_a_cell_that_is_removed_as_a_last_hold_begins_is_named():
    bench = FakeBench(Removable(soc=0.03), reading_s=0)
    steps = (Step(c_rate=1, duration_s=20), Step(c_rate=1, hold_voltage_v=3.6, duration_s=20))

    def remove(progress):
        bench.cell.is_out |= (progress.excitation_time_s or 0) >= 19.995

    end = bench.run(make_protocol().model_copy(update={"steps": steps}), on_progress=remove)
    assert "was removed" in end.reason


@pytest.mark.parametrize(
    ("loose_from_s", "sign"), [(-1, "stayed at 25"), (500, "fell"), (None, None)]
)
def test_a_thermometer_that_reads_the_room_is_named(loose_from_s, sign):
    bench, draws = FakeBench(reading_s=0), random.Random(1)
    if loose_from_s is not None:
        bench.from_excitation(
            loose_from_s, lambda m: replace(m, temperature_c=draws.gauss(25.1, 0.05))
        )
    end = bench.run(load_protocol("default"))
    assert end.outcome is Outcome.COMPLETED
    assert [sign in text for text in end.warnings if "thermometer" in text] == [True] * bool(sign)
