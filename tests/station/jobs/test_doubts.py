"""Judging references."""

import csv

import pytest

from protocols import load_protocol
from station import InputError
from station.files import read_trace
from station.jobs.doubts import Specimen, against_peers
from station.reports.standing import standing
from station.results.capacity import DOUBTED_BASELINE
from tests.station.stand_ins import QUICK, QUICK_ADAPTIVE

RESISTIVE = "resistance_ohm=0.03"


def test_a_worn_cells_whole_cycle_is_kept_but_serves_only_if_accepted(station):
    run = station.reference("W", protocol=QUICK_ADAPTIVE, sim_age="lli=0.12")
    assert run.held_back and not run.is_reference and "87 % of the 5 Ah" in run.doubts[0]
    with pytest.raises(InputError, match=f"held back.*--accept-run {run.run_id}"):
        station.test("W")
    run = station.reference("W", protocol=QUICK_ADAPTIVE, sim_age="lli=0.12", accept=True)
    assert run.is_reference and run.doubts[0] in station.test("W").result.warnings[0]


def test_a_measured_soh_carries_the_doubt_of_the_reference_that_it_is_relative_to(station):
    station.reference("N", protocol=QUICK_ADAPTIVE)
    station.reference("W", protocol=QUICK_ADAPTIVE, sim_age="lli=0.12", accept=True)
    station.add_type_reference("m50", ["N", "W"])
    typed = station.test("USED", against="m50", precision=0.1)
    for run in (station.capacity("W", sim_age="lli=0.12"), typed):
        assert DOUBTED_BASELINE in run.warnings and DOUBTED_BASELINE in standing(run).warnings
    assert station.capacity("N").warnings == ()


def test_under_a_released_protocol_a_doubted_reference_serves_and_its_tests_say_so(station):
    assert station.reference("N", protocol=QUICK).doubts == ()
    run = station.reference("W", protocol=QUICK, sim_age=RESISTIVE)
    assert run.is_reference and "mV above other references" in run.doubts[0]
    assert "doubted" in station.test("W").result.warnings[0]
    assert station.test("N").result.warnings == ()


def test_the_models_doubt_counts_and_a_failed_judgement_loses_no_trace(station, monkeypatch):
    station.doubts = ["It looks aged."]
    assert station.reference("A", protocol=QUICK).doubts == ("It looks aged.",)
    monkeypatch.setattr("station.jobs.doubts.against_peers", lambda *_: 1 / 0)
    run = station.reference("B", protocol=QUICK)
    assert run.is_reference and "could not be judged" in run.doubts[0]


def test_a_type_reference_names_its_odd_member_even_if_that_came_first(station, caplog):
    assert station.reference("ODD", protocol=QUICK, sim_age=RESISTIVE).doubts == ()
    for serial in ("N1", "N2"):
        assert station.reference(serial, protocol=QUICK).doubts == ()
    station.add_type_reference("m50", ["N1", "ODD", "N2"])
    (warning,) = station.test("USED", against="m50").result.warnings
    assert warning.startswith("ODD is an odd member") and caplog.messages == [warning]


@pytest.mark.parametrize("by_capacity", [False, True])
@pytest.mark.parametrize("name", ["calce_cs2", "oxford_kokam", "rwth_ur18650e", "tongji_ncm_45c"])
def test_measured_new_cells_are_alike_and_worn_ones_are_not(shared_data, name, by_capacity):
    folder = shared_data / "aged" / name
    with (folder / "index.csv").open(encoding="utf-8") as index:
        rows = list(csv.DictReader(index))

    def specimen(row):
        capacity_ah = float(row["capacity_ah"]) if by_capacity else None
        return Specimen.of(read_trace(folder / row["file"]), load_protocol("default"), capacity_ah)

    def doubted(cell, own):
        return bool(against_peers(own, [each for key, each in new.items() if key != cell]))

    new = {cell: specimen(row) for cell, row in {r["cell"]: r for r in reversed(rows)}.items()}
    worn = {row["cell"]: row for row in reversed(rows) if float(row["soh"]) < 0.88}
    assert not any(doubted(cell, own) for cell, own in new.items())
    assert worn and all(doubted(cell, specimen(row)) for cell, row in worn.items())
