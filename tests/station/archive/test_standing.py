"""A cell's type, lot, limits and grade, and what a mended mistake does to them."""

import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from station.archive import Archive, estimate_run, rows, upkeep
from station.cli import main
from station.errors import InputError
from station.jobs import mending
from station.jobs.baseline import find_baseline
from station.jobs.grading import grade_runs
from station.jobs.options import Options
from station.results.labels import Labels
from station.results.result import Quantity
from station.traces.samples import Capacity, Outcome, RunEnd
from tests.station.archive import lab, walk

WHY = {"reason": "A slip", "operator": "Day shift"}
GOLD = {"bins": {"Gold": {"soh_percent": {"min": 95}}, "Silver": {"soh_percent": {"min": 88}}}}


@pytest.fixture
def archive(tmp_path):
    """The random walk covers both databases."""
    with Archive(tmp_path / "lab") as opened:
        yield opened


def measure(archive, serial, capacity_ah, **options):
    return archive.record_capacity(serial, Capacity(capacity_ah), operator="operator", **options)


def line(archive, serial):
    (cell,) = archive.cells(serial).cells
    return cell.bin or cell.verdict, cell.lot


def test_runs_keep_their_order_when_the_clock_is_set_back(archive, monkeypatch):
    class Earlier(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) - timedelta(hours=1)

    lab.record(archive)
    passed = lab.graded(archive, soh=95)
    archive.sessions.start("first")
    monkeypatch.setattr(rows, "datetime", Earlier)
    assert archive.sessions.start("second") == archive.sessions.recent()[0]
    failed = lab.graded(archive, soh=65)
    assert failed.started_at < passed.started_at
    assert line(archive, "A-1") == ("fail", None)
    assert archive.last_runs("one")["1"].id == failed.id
    assert [run.id for run in upkeep.every_run(archive, "test")] == [passed.id, failed.id]
    measure(archive, "A-1", 4.9, measured_at=datetime(2020, 1, 1, tzinfo=UTC))
    assert line(archive, "A-1") == ("fail", None)


def test_a_stopped_or_withdrawn_run_changes_neither_lot_nor_limits(archive):
    reference = lab.record(archive, labels=Labels("Mend"))
    first = lab.graded(archive)
    other = {"labels": Labels("Other"), "limits": GOLD}
    lab.record(archive, kind="capacity", end=RunEnd(Outcome.STOPPED), **other)
    archive.withdraw(lab.record(archive, kind="test", **other).id, **WHY)
    assert measure(archive, "A-1", 4.25).grade["bin"] == "B"
    for run in (archive.history("A-1")[-1], first, reference):
        archive.withdraw(run.id, **WHY)
    assert line(archive, "A-1") == (None, "Mend")


def test_a_mistyped_capacity_is_mended_under_the_cell_s_limits(archive):
    slip = measure(archive, "A-1", 2.6, cell=lab.setup()["cell"], limits=lab.BINS)
    archive.withdraw(slip.id, **WHY)
    assert measure(archive, "A-1", 4.6).grade["bin"] == "A"


def test_no_grade_rests_on_a_withdrawn_test(archive):
    lab.record(archive)
    for ohm in (0.056, 0.038):
        found = replace(lab.result(), resistance_ohm=Quantity(ohm, ohm - 0.001, ohm + 0.001))
        test = archive.add_result(lab.record(archive, kind="test").id, found)
    limits = lab.BINS | {"resistance_ohm": {"max": 0.045}}
    assert measure(archive, "A-1", 4.2, limits=limits).grade["bin"] == "B"
    mend = mending.withdraw(archive, test.id, **WHY)
    assert mend.lines() == ["A-1: from bin B (84.0 %) to fail (84.0 %)."]
    assert line(archive, "A-1") == ("fail", None)


def test_a_moved_test_is_estimated_and_graded_for_its_new_cell(archive):
    lab.record(archive, "W-1", level=100, labels=Labels("One"))
    lab.record(archive, "W-2", level=80, labels=Labels("Two"))
    grade_runs(archive, [lab.graded(archive, "W-2").id], GOLD)
    test = lab.graded(archive, "W-1", soh=73, level=73, labels=Labels("One"))
    move = {"run_id": test.id, "estimator": walk.estimator} | WHY
    mend = mending.correct_serial(archive, "W-1", "W-2", **move)
    assert mend.runs[0].result.soh_percent.value == pytest.approx(100 * 73 / 80)
    assert (line(archive, "W-1"), line(archive, "W-2")) == ((None, "One"), ("Silver", "Two"))
    assert "W-1: from fail (73.0 %) in lot One to no grade in lot One." in mend.lines()


def test_a_moved_capacity_takes_its_new_cell_s_type_bins_and_lot(archive):
    measure(archive, "AC-1", 3.3, cell=walk.cell_type(3.4), limits=GOLD, labels=Labels("Acme"))
    wrong = {"cell": walk.cell_type(5), "limits": lab.BINS, "labels": Labels("Box")}
    measure(archive, "SN-18", 4.9, **wrong)
    slip = measure(archive, "SN-18", 3.28, **wrong)
    (moved,) = archive.correct_serial("SN-18", "AC-1", run_id=slip.id, **WHY)
    assert (moved.cell.name, round(moved.measured_soh_percent, 1)) == ("3.4 Ah", 96.5)
    assert (line(archive, "AC-1"), line(archive, "SN-18")) == (("Gold", "Acme"), ("A", "Box"))


def test_a_serial_is_not_corrected_onto_a_cell_that_is_running(archive):
    lab.record(archive)
    with lab.start(archive, "B-1"), pytest.raises(InputError, match="still running"):
        archive.correct_serial("A-1", "B-1", **WHY)


def test_a_dry_run_names_all_that_is_reached_and_changes_nothing(archive, capsys):
    members = [lab.record(archive, f"N-{k}") for k in range(2)]
    archive.add_type_reference("M50", ["N-0", "N-1"], simulated=False)
    lab.graded(archive, "U-21", type_reference="M50")
    before, options = lab.contents(archive), ["--archive", archive.label, "--dry-run"]
    assert main(["withdraw", members[0].id, "--reason", "Used", *options]) == 0
    assert "U-21: from bin A (95.0 %) to ungraded." in capsys.readouterr().out
    assert main(["correct-serial", "N-1", "U-2l", *options]) == 0
    assert "U-2l is new to the archive. Did you mean 'U-21'?" in capsys.readouterr().out
    assert lab.contents(archive) == before


def test_cells_are_put_in_a_lot_all_or_none(archive):
    lab.record(archive, labels=Labels("Old"))
    assert main(["set-lot", "New", "A-1", "A-9", "--archive", archive.label]) == 2
    assert line(archive, "A-1") == (None, "Old")
    assert main(["set-lot", "New", "a-1", "--archive", archive.label]) == 0
    archive.correct_serial("A-1", "A-2", **WHY)
    assert line(archive, "A-2") == (None, "New")


def test_a_learned_file_that_rests_on_a_withdrawn_check_grades_no_more(archive):
    check, learned = measure(archive, "C-1", 2.3, cell=lab.setup()["cell"]), lab.learned()
    archive.add_learned(learned, simulated=False, checks=[check])
    test = lab.graded(archive, "U-1", unreferenced=True)
    archive.add_result(test.id, test.result, grade=test.grade, learned=learned)
    assert mending.withdraw(archive, check.id, **WHY).outdated == ["March"]
    assert line(archive, "U-1") == ("ungraded", None)
    assert archive.run(test.id).result.findings[0].code == "learning_outdated"
    for options in (Options(), Options(learned=learned)):
        with pytest.raises(InputError, match="rests on a run that was withdrawn"):
            find_baseline(archive, "U-2", False, test.cell, options)


def test_learning_of_format_2_is_traced_to_its_checked_cells(tmp_path):
    sample = shutil.copytree(Path(__file__).parent / "format-2", tmp_path / "old")
    with Archive(sample) as archive:
        assert mending.withdraw(archive, archive.history("used")[0].id, **WHY).outdated == []
        check = next(run for run in archive.history("B-001") if run.measured_elsewhere)
        assert len(mending.withdraw(archive, check.id, **WHY).outdated) == 1
        assert line(archive, "B-001")[0] == "ungraded"
        assert upkeep.verify(archive).problems == ()


def test_estimating_a_graded_run_again_grades_it_again(archive):
    lab.record(archive)
    test = lab.graded(archive, soh=95, level=80)
    estimate_run(archive, test.id, estimator=lab.estimator)
    assert archive.run(test.id).grade["bin"] == "B"


def test_the_list_is_filtered_and_sorted_by_the_words_that_it_shows(archive, capsys):
    for serial, soh in {"1": 60, "2": 75, "3": 95, "4": 61, "5": 74.5}.items():
        lab.graded(archive, serial, soh, unreferenced=True, labels=Labels("Box-1"))

    def listed(**asked):
        return "".join(cell.serial for cell in archive.cells(**{"sort": "bin"} | asked).cells)

    assert listed() == listed(lot="box-1") == "32514"
    assert [listed(offset=at, limit=2) for at in range(6)] == ["32", "25", "51", "14", "4", ""]
    words = ("a", "Bin A", "Marginal", "FAIL", "C")
    assert [listed(bin=word) for word in words] == ["3", "3", "25", "14", ""]
    assert main(["cells", "--bin", "Fail", "--archive", archive.label, "--json"]) == 0
    assert [json.loads(each)["serial"] for each in capsys.readouterr().out.splitlines()] == [
        "4",
        "1",
    ]
