"""Measured capacities, from a run or from elsewhere, and the grades that they settle."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from station.archive import Archive, upkeep
from station.archive.capacities import checked_tests
from station.cli import main
from station.errors import InputError
from station.files.tables.capacities import measurement_time, read_capacity_table
from station.results.labels import Labels
from station.traces.samples import Capacity
from tests.station.archive import lab


def measuring(capacity_ah):
    return replace(lab.COMPLETED, capacity=Capacity(capacity_ah, 3.6 * capacity_ah))


def outside(archive, capacity_ah, serial="A-1", **details):
    return archive.record_capacity(serial, Capacity(capacity_ah), operator="operator", **details)


def test_a_measurement_settles_a_marginal_grade_by_the_same_limits(archive):
    reference = lab.record(archive, end=measuring(4.8))
    assert lab.graded(archive, soh=75.5).grade["verdict"] == "marginal"
    run = archive.settle(lab.record(archive, kind="capacity", end=measuring(3.6)).id)
    assert (reference.measured_soh_percent, run.measured_soh_percent) == (100, 75)
    assert (run.grade["verdict"], run.grade["bin"]) == ("pass", "B")
    (cell,) = archive.cells().cells
    assert (cell.capacity_ah, cell.soh_percent, cell.measured, cell.bin) == (3.6, 75, True, "B")
    assert cell.resistance_ohm == 2 / 75.5
    assert archive.settle(run.id, {"capacity_ah": {"min": 3.7}}).grade["verdict"] == "fail"
    archive.withdraw(reference.id, reason="It was used", operator="operator")
    (cell,) = archive.cells().cells
    assert (cell.capacity_ah, cell.soh_percent, cell.verdict) == (3.6, None, "ungraded")
    assert upkeep.verify(archive).problems == ()


def test_measured_health_is_relative_to_what_was_measured_new_or_else_to_nominal(archive):
    for serial, capacity_ah in (("N1", 4.7), ("N2", 4.9)):
        lab.record(archive, serial, end=measuring(capacity_ah))
    archive.add_type_reference("lot", ["N1", "N2"], simulated=False)
    lab.record(archive, "typed", "test", type_reference="lot")
    unmeasured = lab.record(archive, "own")
    lab.record(archive, "bare", "test", unreferenced=True)
    found = {serial: outside(archive, 3.6, serial) for serial in ("typed", "own", "bare")}
    assert [run.measured_soh_percent for run in found.values()] == [75, 72, 72]
    assert [run.type_reference for run in found.values()] == ["lot", None, None]
    assert [run.grade for run in found.values()] == [None] * 3
    assert len(archive.withdraw(unmeasured.id, reason="It was used", operator="operator")) == 1


def test_a_measurement_checks_the_nearest_test_of_the_same_age(archive):
    def day(number):
        return datetime(2020, 1, 1, tzinfo=UTC) + timedelta(days=number)

    def tested(number, cycles=None):
        return lab.graded(archive, started_at=day(number), labels=Labels(cycles=cycles)).id

    lab.record(archive)
    _, near, _, _ = tested(0), tested(9), tested(100, cycles=50), tested(200)
    checks = [outside(archive, 4 + k / 10, measured_at=day(d)) for k, d in enumerate((10, 12, 260))]
    outside(archive, 3.0, measured_at=day(101), labels=Labels(cycles=90))
    whole = lab.graded(archive, end=measuring(3.5))
    pairs = [(test.id, run.id) for test, run in checked_tests(archive.history("A-1"))]
    assert pairs == [(near, checks[0].id), (whole.id, whole.id)]


def test_a_table_is_recorded_whole_or_not_at_all(archive, location, tmp_path, capsys):
    for serial in ("A-1", "0012"):
        lab.graded(archive, serial, soh=75.5, unreferenced=True)
    table, before = tmp_path / "checks.csv", lab.contents(archive)
    command = ["record-capacity", "--table", str(table), "--archive", location, "--json"]
    for row, cause in [
        (
            "0012,3700",
            "row 3: A capacity of 3700 Ah cannot be that of a 5 Ah cell. If it is in mAh",
        ),
        ("0012,0.0042", "0.0042 Ah cannot be that of a 5 Ah cell. Give it in Ah."),
        ("0012,405", "405 Ah cannot be that of a 5 Ah cell. Give it in Ah."),
        ("0013,3.7", "row 3: The archive has no cell '0013'. Did you mean '0012'?"),
        ("A-1,4.6", "row 3: Cell 'A-1' already has this measurement"),
    ]:
        table.write_text(f"serial,capacity_ah\nA-1,4.6\n{row}\n")
        assert main(command) == 2
        assert cause in capsys.readouterr().err
    assert lab.contents(archive) == before
    today = f"{datetime.now():%Y-%m-%d}"
    table.write_text(f"Serial;Capacity (mAh);Date;Lot\nA-1;4600;{today};7\n0012;3700,5;;\n")
    assert main(command) == 0
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    assert [(x["kind"], x["measured_capacity_ah"], x["grade"]["bin"], x["lot"]) for x in lines] == [
        ("capacity", 4.6, "A", "7"),
        ("capacity", 3.7005, None, None),
    ]
    assert [cell.verdict for cell in archive.cells(sort="serial").cells] == ["fail", "pass"]
    assert upkeep.verify(archive).problems == ()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["A-1"], "Give a serial and its capacity"),
        (["A-1", "4", "--table", "t.csv"], "Give a serial and its capacity"),
        (["A-1", "nan"], "cannot be that of"),
        (["A-1", "0"], "cannot be that of"),
        (["A-1", "4", "--energy", "14400"], "Give it in Wh"),
        (["A-1", "4", "--current", "2500"], "Give it in A"),
        (["A-1", "4", "--date", "01/02/2024"], "not a date"),
        (["A-1", "4", "--date", "2999-01-01"], "in the future"),
        (["A-1", "4", "--cycles", "-1"], "whole number"),
        (["B-7", "4"], "give its type with --cell"),
    ],
)
def test_a_figure_that_cannot_be_right_is_refused(tmp_path, capsys, args, cause):
    with Archive(tmp_path) as archive:
        run = lab.record(archive)
        assert main(["record-capacity", *args, "--archive", str(tmp_path)]) == 2
        assert cause in capsys.readouterr().err
        assert [cell.run_id for cell in archive.cells().cells] == [run.id]


@pytest.mark.parametrize("text", ["2024-03-14", "2024/03/14", "14.03.2024", "14 Mar 2024", "45365"])
def test_a_day_counts_as_its_end(text):
    assert measurement_time(text).replace(tzinfo=None) == datetime(2024, 3, 14, 23, 59, 59)


def test_one_figure_can_start_a_cell(tmp_path, capsys):
    command = ["record-capacity", "B-7", "4", "--cell", "lg-m50", "--archive", str(tmp_path / "a")]
    assert main([*command, "--current", "1", "--note", "Rig 2"]) == 0
    assert "B-7: 4.000 Ah, 80.0 % of the nominal 5 Ah. Measured." in capsys.readouterr().out
    with Archive(tmp_path / "a") as archive:
        (run,) = archive.history("B-7")
    assert (run.capacity.discharge_a, run.note, run.measured_elsewhere) == (1, "Rig 2", True)


def test_a_table_s_columns_are_read_in_their_units(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(
        "Rig 2\nBarcode,Discharge capacity / mAh,Energy / mWh,Current / mA,Temperature / °C,Cycles,"
        'Note,Other\n0012,3700,13300,500,23.5,120.0,"Hot, once",x\n',
        encoding="utf-8",
    )
    (row,) = read_capacity_table(path)
    assert (row.serial, row.labels) == ("0012", Labels(None, 120, "Hot, once"))
    assert row.capacity == Capacity(3.7, 13.3, discharge_a=0.5, temperature_c=23.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A-1,4.5", "no header"),
        ("serial,capacity_ah", "0 rows"),
        ("serial,capacity_ah" + "\nA,4" * 1001, "1 to 1,000"),
        ("serial,capacity_ah\nA-1,", "row 2: capacity_ah is blank"),
        ("serial,capacity_ah\nA-1,4,5", "row 2: It has more cells"),
        ("serial,capacity_ah,capacity\nA-1,4,5", "several columns"),
        ("serial,capacity_ah,cycles\nA-1,4,1.200", "not a whole number"),
    ],
    ids=lambda value: value[:30],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, cause):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_capacity_table(path)
