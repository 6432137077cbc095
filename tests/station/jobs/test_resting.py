"""Rejected cells, voltage readings and self-discharge."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from station import InputError, StationFault
from station.archive import Archive
from station.archive.self_discharge import self_discharge
from station.jobs.adaptive import is_enough
from station.results.grading import grade, load_limits
from station.results.result import Quantity
from tests.station.archive import lab
from tests.station.model.helpers import command
from tests.station.stand_ins import QUICK, FakeCycler, result

RATE = "self_discharge_mv_per_day"
LIMITS = {RATE: {"max": 2}, **lab.BINS}


@pytest.fixture
def volts(monkeypatch):
    """What the leads of these cells read at rest, by serial."""
    given, real = {}, FakeCycler.open_circuit_voltage
    monkeypatch.setattr(FakeCycler, "open_circuit_voltage", lambda c: given.get(c.serial, real(c)))
    return given


def listed(station):
    return {cell.serial: cell.grade for cell in station.archive.cells(lot="Box").cells}


@pytest.mark.parametrize(("reads", "cause"), [(0.0, "dead"), (-3.6, "reversed"), (2.1, "outside")])
def test_an_unfit_cell_is_rejected_in_its_lot_until_it_runs(station, volts, reads, cause):
    volts["A"] = reads
    with pytest.raises(StationFault, match=cause):
        station.reference("A", protocol=QUICK, lot="Box")
    (run,) = station.history("A")
    assert (run.outcome, run.voltage_v, station.bench.driven) == ("rejected", reads, [])
    assert listed(station) == {"A": "Rejected"}
    volts.clear()
    run = station.reference("A", protocol=QUICK)
    assert (
        2.5 < run.voltage_v < 4.2 and 2.5 < run.leaving_v < 4.2 and run.leaving_v != run.voltage_v
    )
    assert listed(station) == {"A": ""}


def test_a_rejection_by_sight_outlasts_a_pass_and_keeps_current_away(station):
    station.reference("A", protocol=QUICK, lot="Box")
    station.test("A", limits=lab.BINS)
    run = station.reject("A", "Swollen")
    station.voltage("A")
    assert listed(station) == {"A": "Rejected"}
    for refused in (lambda: station.test("A"), lambda: station.reject("A", "Again")):
        with pytest.raises(InputError, match="Swollen"):
            refused()
    station.archive.withdraw(run.run_id, reason="The wrong cell", operator="me")
    assert listed(station) == {"A": "Bin B"}


def test_a_cell_is_pending_until_its_rate_is_known_and_again_if_that_is_withdrawn(station, volts):
    for serial in "AB":
        station.reference(serial, protocol=QUICK, lot="Box")
        station.test(serial, limits=LIMITS)
    for days, readings in ((1, (3.6, 3.6)), (14, (3.599, 3.53))):
        assert listed(station) == {"A": "Pending", "B": "Pending"}
        station.bench.pass_days(days)
        volts.update(zip("AB", readings, strict=True))
        runs = [station.voltage(serial) for serial in "AB"]
    assert runs[1].self_discharge_mv_per_day == pytest.approx(70 / 14, rel=1e-3)
    station.test("B")  # another test does not hide the leak
    assert listed(station) == {"A": "Bin B", "B": "Fail"}
    station.archive.withdraw(runs[0].run_id, reason="The wrong cell", operator="me")
    assert listed(station)["A"] == "Pending"


@pytest.mark.parametrize(
    ("readings", "rate"),
    [
        ([(0.01, 3.66), (0.3, 3.62)], None),  # relaxing
        ([(7, 3.6)], None),  # all of that fall could be relaxation
        ([(7, 3.0)], 100),
        ([(1, 3.6), (2, 3.597)], None),
        ([(1, 3.6), (5, 3.592)], 2),
        ([(1, 3.6), (5, 3.592, "2")], None),  # another meter
        ([(1, 3.6), (9, 3.9)], None),  # charged elsewhere
    ],
)
def test_neither_relaxation_nor_another_meter_is_taken_for_a_leak(tmp_path, readings, rate):
    with Archive(tmp_path) as archive:
        run = lab.record(archive, end=replace(lab.COMPLETED, leaving_v=3.7))

    def reading(days, volts, channel="1"):
        at = run.ended_at + timedelta(days)
        return replace(run, kind="voltage", ended_at=at, leaving_v=volts, channel=channel)

    found = self_discharge([run, *(reading(*each) for each in readings)])
    assert (found.rate and found.rate.value) == pytest.approx(rate)
    assert ("too early" in str(found)) == (rate is None)


def test_limits_on_what_is_observed():
    limits = load_limits(LIMITS | {"temperature_rise_k": {"max": 10}})

    def verdict(soh, rate, rise):
        figures = Quantity(rate, rate - 1, rate + 1), rise and Quantity(rise, rise, rise)
        observed = dict(zip((RATE, "temperature_rise_k"), figures, strict=True))
        return grade(result(soh), limits, observed).verdict

    cases = [(95, 0, 5), (95, 2, 5), (95, 4, 5), (95, 0, 11), (95, 0, None), (60, 2, 5)]
    wanted = ["pass", "pending", "fail", "fail", "ungraded", "fail"]
    assert [verdict(*each) for each in cases] == wanted
    assert is_enough(result(95), limits, None) and not is_enough(result(90), limits, None)
    with pytest.raises(InputError, match="mV a day"):
        load_limits({RATE: {"max": 0.002}})


def test_a_script_reads_a_box_days_apart_and_goes_on_past_a_dead_cell(tmp_path, capsys):
    (script := tmp_path / "box.yaml").write_text(
        f"limits: {{{RATE}: {{max: 2}}}}\nsteps:\n"
        "- {voltage: Dead, sim_age: leak_ma=500}\n"
        "- {voltage: Leaky, sim_age: leak_ma=2, sim_soc: 0.5}\n"
        "- {voltage: Sound, sim_soc: 0.5}\n"
        "- wait: 7 d\n"
        "- {for_each: [Dead, Leaky, Sound], steps: [voltage]}\n",
        encoding="utf-8",
    )
    done = command(capsys, "run", script, "--yes", "--json", "--archive", tmp_path / "lab")
    last = {run["serial"]: run for run in map(json.loads, done.out.splitlines())}
    dead, leaky, sound = (last[serial] for serial in ("Dead", "Leaky", "Sound"))
    assert (done.status, dead["outcome"]) == (4, "rejected")
    assert leaky[RATE] > 5 and leaky["grade"]["verdict"] == "fail"
    assert abs(sound[RATE]) < 1
