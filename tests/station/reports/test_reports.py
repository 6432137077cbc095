"""What reports say, in each format, of each way that a run can end."""

import csv
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from station import CellRun, InputError, Quantity, Session
from station.archive import Archive
from station.cli import main
from station.reports import write_report
from station.reports.quantities import DEFINITIONS
from station.reports.standing import standing
from station.reports.write import file_name
from station.results.result import FitCurves
from tests.station.reports.conftest import tones, words
from tests.station.stand_ins import QUICK, FakeBench, FakeStation, Operator, result

LIMITS = {"soh_percent": {"min": 80}}
TIME_S = np.arange(30.0)
CURVES = FitCurves(TIME_S, np.ones(30), *(3 + TIME_S / each for each in (100, 90, 91)))


def run_test(station, answer, serial="A-1", limits=LIMITS):
    if not station.has_reference(serial):
        station.reference(serial, protocol=QUICK)
    station.answers[serial] = answer
    return station.start_test(serial, limits=limits).wait()


def test_a_test_report_holds_the_result_its_meaning_and_its_provenance(station, report):
    run = run_test(station, result(91.26, curves=CURVES, warnings=("It was warm.",)))
    page, record = report(run_id=run.run_id), station.archive.run(run.run_id)
    expected = [
        "Pass",
        "91.3 % state of health 95 % interval 89.3 to 93.3 %",
        "relative to this cell's own reference of",
        "Resistance growth 5.0 mΩ (4.0 to 6.0)",
        "It was warm.",
        "The voltage limits are 2.5 and 4.2 V",
        "Residual, test minus fit: 1.0 mV RMS",
        "State of health over time",
        "State of health at least 80 %",
        "Day shift",
        "This is screening",
        "claims compliance with no standard",
        str(record.instruments["cycler"]),
        QUICK.content_hash,
        f"soh-station {record.software_version}",
        run.run_id,
        *record.reference_ids,
        *(DEFINITIONS[name] for name in run.result.quantities()),
    ]
    assert [each for each in expected if each not in words(page)] == []
    for style in ("reference", "measured", "fitted"):
        assert len(re.search(f'line {style}" points="(.*?)"', page)[1].split()) == 30


def test_a_report_needs_nothing_else_and_does_not_say_where_the_archive_is(station, report):
    run_test(station, result(curves=CURVES))
    page = report(serial="A-1")
    assert not re.search(r"<script|<link|href=|src=|url\(|@import|https?:", page)
    everything = page + str(report(".json", serial="A-1")) + str(report(".csv", serial="A-1"))
    assert station.archive.label not in everything


@pytest.mark.parametrize(("soh", "tone"), [(90, "pass"), (80, "marginal"), (70, "fail")])
def test_a_grade_has_its_word_and_its_tone(station, report, soh, tone):
    page = report(run_id=run_test(station, result(soh)).run_id)
    assert tones(page) == {tone}
    assert tone.capitalize() in words(page)


def test_without_limits_nothing_passes(station, report):
    page = report(run_id=run_test(station, result(), limits=None).run_id)
    assert tones(page) == {"info"}
    assert "Not graded" in words(page)


@pytest.mark.parametrize("soh", [95, 60])
def test_an_unreliable_result_is_neither_pass_nor_fail_whatever_its_grade(station, report, soh):
    graded = run_test(station, result(soh))
    doubtful = result(soh, reliable=False, warnings=("The cell was not empty.",))
    station.archive.add_result(graded.run_id, doubtful, grade=graded.grade.to_dict())
    page = report(run_id=graded.run_id)
    assert tones(page) == {"void"}
    assert 'class="large"' not in page
    assert "Not reliable" in words(page) and "The cell was not empty." in words(page)
    assert "Earlier estimate" in words(page)
    (row,) = report(".csv", run_id=graded.run_id)
    assert (row["status"], row["soh_percent"]) == ("Not reliable", "")
    assert float(row["soh_percent_low"]) == soh - 2


def test_an_undetermined_quantity_is_given_no_value(station, report):
    answer = result(lam_p_percent=Quantity(13.7, -5, 30), undetermined=("lam_p_percent",))
    run = run_test(station, answer)
    text = words(report(run_id=run.run_id))
    assert "Positive material lost not determined" in text
    assert "13.7" not in text
    (row,) = report(".csv", run_id=run.run_id)
    assert (row["lam_p_percent"], row["undetermined"]) == ("", "lam_p_percent")


def test_a_fault_after_a_pass_is_at_the_head_of_the_cells_report(station, report):
    run_test(station, result())
    station.bench.faults["A-1"] = 1
    run = run_test(station, result())
    page = report(run_id=run.run_id)
    assert tones(page) == {"void"}
    assert "The link dropped." in words(page) and "says nothing of the cell" in words(page)
    assert "What was recorded" in words(page)
    assert "Latest run: ! Station fault" in words(report(serial="a-1"))


def test_a_fault_asks_for_another_run_only_until_there_is_one(station, report):
    run_test(station, result())
    station.bench.faults["A-1"] = 1
    run_test(station, result())
    assert "run it again" in words(report(serial="A-1"))
    run_test(station, result())
    for text in (words(report(serial="A-1")), report(".csv", serial="A-1")[2]["notes"]):
        assert "It has been run again since." in text and "run it again" not in text


def test_a_failed_estimate_and_a_live_output_are_said(station, report):
    assert "No result" in words(report(run_id=run_test(station, InputError("Odd.")).run_id))
    station.bench.stuck.add("1")
    page = report(run_id=run_test(station, result()).run_id)
    assert tones(page) == {"danger"}
    assert "THE OUTPUT MAY STILL BE ON" in page


def test_simulated_and_measured_runs_are_told_apart(station, report, tmp_path):
    simulated = run_test(station, result(70))
    assert "SIMULATED: no real cell" in report(serial="A-1")
    with FakeStation(FakeBench(real=True), tmp_path / "archive") as real:
        measured = run_test(real, result(95))
    assert "simulated" not in words(report(run_id=measured.run_id)).lower().replace(
        "simulated cycler", ""
    )
    both = words(report(serial="A-1"))
    assert "SOME RUNS ARE SIMULATED" in both
    assert "over time, measured" in both and "over time, simulated" in both
    flags = {row["run_id"]: row["simulated"] for row in report(".csv", serial="A-1")}
    assert (flags[simulated.run_id], flags[measured.run_id]) == ("true", "false")


def test_a_type_reference_is_named_as_the_baseline(station, report):
    for serial in ("N-1", "N-2"):
        station.reference(serial, protocol=QUICK)
    station.add_type_reference("Lot 7", ["N-1", "N-2"])
    run = station.test("USED", against="Lot 7")
    text = words(report(run_id=run.run_id))
    assert "relative to the type reference Lot 7: 2 other cells when new" in text
    assert "cell N-1" in text and "cell N-2" in text


def test_a_trend_is_not_joined_across_baselines_or_through_doubt(station, report):
    run_test(station, result(90))
    run_test(station, result(50, reliable=False))
    station.reference("A-1", protocol=QUICK, supersede=True)
    run_test(station, result(99))
    trend = report(serial="A-1").partition("State of health over time")[2].partition("</figure>")[0]
    lines = re.findall(r'line thin" points="(.*?)"', trend)
    assert [len(line.split()) for line in lines] == [2, 2]
    assert "Not reliable" in trend and "Minimum, 80 %" in trend


def test_a_session_counts_each_cell_once_and_lists_those_that_never_ran(station, report):
    for serial in ("A-1", "A-2", "A-3"):
        station.reference(serial, protocol=QUICK)
    station.answers["A-2"] = result(60)
    station.bench.faults.update({"A-1": 1, "A-3": 2})
    with Session(station, "Tray", limits=LIMITS, on_fault="retry", prompter=Operator()) as session:
        for serial in ("A-1", "A-2", "A-3", "A-3", "UNKNOWN"):
            session.test(serial)
    text = words(report(session=session.id))
    assert "4 cells" in text
    assert all(f"{word}: 1" in text for word in ("Pass", "Fail", "Station fault", "Not started"))
    assert text.count("How it has aged") == 2
    assert [(row["serial"], row["status"]) for row in report(".csv", session=session.id)] == [
        ("A-1", "Station fault"),
        ("A-1", "Pass"),
        ("A-2", "Fail"),
        ("A-3", "Station fault"),
        ("A-3", "Station fault"),
        ("A-3", "Not run"),
        ("UNKNOWN", "Not started"),
    ]


def test_csv_has_the_same_columns_whatever_it_holds(station, report, tmp_path):
    reference = station.reference("A-1", protocol=QUICK)
    columns = list(report(".csv", run_id=reference.run_id)[0])
    assert list(report(".csv", run_id=run_test(station, result()).run_id)[0]) == columns
    empty = station.archive.sessions.start("Nothing").id
    assert report(".csv", session=empty) == []
    assert (
        next(csv.reader((tmp_path / "report.csv").read_text("utf-8-sig").splitlines())) == columns
    )
    assert "0 cells" in words(report(session=empty))


def test_json_has_the_fields_of_a_result_and_no_nan(station, report):
    lost = replace(CURVES, fitted_v=np.full(30, math.nan))
    run = run_test(station, result(lli_percent=Quantity(*[math.nan] * 3), curves=lost))
    (line,) = report(".json", run_id=run.run_id)["runs"]
    assert line["soh_percent"] == {"value": 90, "low": 88, "high": 92}
    assert line["lli_percent"]["value"] is None
    assert (line["operator"], line["protocol_hash"]) == ("Day shift", QUICK.content_hash)
    assert not re.search(r'(points|d|x\d?|y\d?|width)="[^"]*nan', report(run_id=run.run_id))


def test_users_text_stays_text(station, report):
    serial = station.operator = '=1+1</title><i id="x">{{7*7}}'
    run_test(station, result(warnings=(serial,)), serial)
    page = report(serial=serial)
    assert '<i id="x">' not in page and serial in words(page)
    row = report(".csv", serial=serial)[-1]
    assert row["serial"] == row["operator"] == f"'{serial}"


def test_file_names_are_plain_and_distinct():
    names = [file_name(serial, ".html") for serial in ("A/1", "A:1", "A_1", "../..", "電池")]
    assert len(set(names)) == 5
    assert all(re.fullmatch(r"report-[\w-]+\.html", name, re.ASCII) for name in names)


def test_the_command_writes_a_cell_or_the_last_session(station, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Session(station, "Incoming") as session:
        session.reference("0012", protocol=QUICK)
    assert main(["report", "0012", "--archive", "archive"]) == 0
    assert "Cell report: 0012" in Path("report-0012.html").read_text("utf-8")
    assert main(["report", "--session", "last", "--archive", "archive", "--out", "s.JSON"]) == 0
    assert json.loads(Path("s.JSON").read_text("utf-8"))["title"] == "Session report: Incoming"


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ([], "Say what to report"),
        (["A-1", "--run", "x"], "Say what to report"),
        (["A-2"], "Did you mean 'A-1'"),
        (["--run", "x"], "no run 'x'"),
        (["--session", "last"], "no session"),
        (["A-1", "--out", "a.pdf"], ".html or .csv or .json"),
        (["A-1", "--out", "missing/a.html"], "folder does not exist"),
        (["A-1", "--archive", "nowhere"], "nowhere"),
    ],
)
def test_the_command_refuses_and_writes_nothing(
    station, tmp_path, monkeypatch, capsys, args, cause
):
    monkeypatch.chdir(tmp_path)
    station.reference("A-1", protocol=QUICK)
    assert main(["report", "--archive", "archive", *args]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["archive"]


def test_a_report_is_of_one_thing(tmp_path):
    with Archive(tmp_path / "archive") as archive, pytest.raises(InputError, match="one thing"):
        write_report(archive, tmp_path / "report.html")


def test_a_warning_that_runs_share_is_printed_once_in_their_table(station, report):
    run_test(station, result(warnings=("It was warm.",)))
    run_test(station, result(warnings=("It was noisy.", "It was warm.")))
    table = words(report(serial="A-1")).partition("Latest result")[0]
    numbers = {what: n for n, what in re.findall(r"Warning (\d)\. It was (\w+)", table)}
    assert numbers == {"noisy": "1", "warm": "2"}
    assert re.search(r"See warning 1, warning 2\b.*See warning 2\b", table)
    assert table.count("It was warm.") == 1
    assert report(".csv", serial="A-1")[1]["notes"].startswith("It was warm.")


def test_a_killed_run_is_interrupted_and_no_lasting_alarm():
    how = standing(CellRun("A-1", "test", "interrupted", output_confirmed_off=False))
    assert (how.word, how.tone) == ("Interrupted", "void")
    assert "check the cycler" in how.notes[0]
