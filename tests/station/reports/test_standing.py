"""Reports read the cell's standing, and show no more certainty than there is."""

import pytest

from station.cli.display import show_result
from station.errors import InputError
from station.jobs.trays import Trays
from station.results.findings import note
from station.results.labels import Labels
from station.results.result import Quantity
from station.traces.samples import Capacity
from tests.station.reports.conftest import words
from tests.station.stand_ins import QUICK, QUICK_ADAPTIVE, result


def bins(a, b):
    return {"bins": {"A": {"soh_percent": {"min": a}}, "B": {"soh_percent": {"min": b}}}}


def measure(station, serial, capacity_ah, lot=None, limits=None):
    given = {"cell": station.cell, "labels": Labels(lot), "limits": limits}
    return station.archive.record_capacity(serial, Capacity(capacity_ah), operator="op", **given)


def test_a_closed_tray_keeps_its_cells_and_their_bins(station, report):
    trays = Trays(station.archive, "fake", simulated=False)
    trays.close(trays.open("Tray 1", station.cell, bins(90, 80), operator="op"))
    assert "0 cells" in words(report(lot="Tray 1"))
    with pytest.raises(InputError, match="Reopen it"):
        trays.open("tray 1", station.cell, bins(90, 80), operator="op")
    for serial in ("T-117", "T-12"):
        measure(station, serial, 4.52, "Tray 1", bins(90, 80))
    measure(station, "T-12", 4.53, "Tray 2", bins(95, 80))
    rows = [(row["serial"], row["bin"]) for row in report(".csv", lot="Tray 1")]
    assert rows == [("T-12", "A"), ("T-117", "A")]
    assert "T-12 now in Tray 2" in words(report(lot="Tray 1"))
    assert [row["bin"] for row in report(".csv", lot="Tray 2")] == ["B"]


def test_a_summary_says_which_cells_had_other_limits(station, report):
    for serial, least in (("A", 95), ("B", 90), ("C", 90)):
        measure(station, serial, 4.6, "Box", bins(least, 80))
    assert "95 %; Bin B: State of health at least 80 %. These are for A only" in words(
        report(lot="Box")
    )


def test_a_cell_s_report_and_its_lot_s_json_give_its_standing(station, report):
    station.reference("A", protocol=QUICK, lot="April", cycles=7)
    station.answers["A"] = result(95, resistance_ohm=Quantity(0.03, 0.029, 0.031))
    station.test("A", limits=bins(90, 80))
    measure(station, "A", 4.2)
    station.archive.withdraw(station.test("A").run_id, reason="A slip", operator="op")
    head = words(report(serial="A")).partition("Runs")[0]
    assert head.index("Bin B") < head.index("in lot April") < head.index("Withdrawn")
    (row,) = report(".json", lot="April")["runs"]
    assert (row["lot"], row["cycles"], row["resistance_ohm"]["value"]) == ("April", 7, 0.03)


def test_a_figure_is_not_rounded_onto_a_limit(station, report):
    run = measure(station, "A", 3.998, "Box", {"soh_percent": {"min": 80}})
    assert "measured as 79.96 %, is below the minimum of 80 %" in run.grade["reasons"][0]
    assert "79.96 (measured)" in words(report(lot="Box"))


def test_an_estimate_that_saw_its_measurement_is_no_check(station, report):
    station.reference("A", protocol=QUICK_ADAPTIVE, accept=True, lot="Box")
    assert station.test("A", limits={"soh_percent": {"min": 90}}).measured_capacity_ah
    assert "a measurement checked" not in words(report(lot="Box"))


def test_undetermined_losses_have_no_value_and_intervals_keep_both_ends(station, report, capsys):
    lopsided = {"soh_percent": Quantity(91.3, 82.4, 92.5), "lam_p_percent": Quantity(7.7, 0, 61)}
    found = station.answers["A"] = result(undetermined=("lam_p_percent",), **lopsided)
    station.reference("A", protocol=QUICK)
    run = station.test("A")
    show_result("A", found, None)
    for text in (words(report(run_id=run.run_id)), " ".join(capsys.readouterr().out.split())):
        assert "91.3 82.4 to 92.5" in text
        assert "not determined 0.0 to 61.0" in text
        assert "7.7" not in text
    (row,) = report(".csv", run_id=run.run_id)
    assert (row["lam_p_percent"], row["soh_percent_low"]) == ("", "82.4")


def test_a_routine_note_is_not_called_a_warning(station, report):
    station.reference("A", protocol=QUICK, leave_at=0.2)
    station.answers["A"] = result(warnings=(note("no_thermometer", "No heat.", routine=True),))
    station.test("A", leave_at=0.2)
    text = words(report(serial="A"))
    assert "See note 1." in text and "Note. No heat." in text and "Warning" not in text
