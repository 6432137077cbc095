"""The list of cells, and the other quick look-ups."""

import csv
import json
from dataclasses import replace

import pytest
from sqlalchemy import make_url

from station.archive import Archive
from station.cli import main
from station.errors import InputError
from station.results.labels import Labels
from station.traces.samples import Outcome, RunEnd
from tests.station.archive import lab

HEALTH = {"C-3": 80.0, "C-1": 95.0, "50%": 60.0, "C-2": 85.0}


def stock(archive):
    for serial, soh in HEALTH.items():
        lot = "March" if soh > 70 else None
        lab.graded(archive, serial, soh, unreferenced=True, labels=Labels(lot))
    for serial in ("N-2", "N-1"):
        lab.record(archive, serial, channel="2")


def serials(archive, text="", **options):
    return [cell.serial for cell in archive.cells(text, **options).cells]


def test_cells_are_sorted_filtered_and_paged(archive):
    stock(archive)
    best_first, blank = ["C-1", "C-2", "C-3", "50%"], ["N-1", "N-2"]
    assert serials(archive) == [*blank, *reversed(HEALTH)]
    for sort in ("soh", "capacity", "resistance"):
        assert serials(archive, sort=sort) == best_first + blank
    assert serials(archive, sort="soh", descending=False) == best_first[::-1] + blank
    for size in (1, 3, 4, 5, 6):
        pages = [archive.cells(sort="soh", offset=k, limit=size) for k in range(0, 9, size)]
        assert [cell.serial for page in pages for cell in page.cells] == best_first + blank
        assert {page.total for page in pages} == {6}
    assert serials(archive, "%") == serials(archive, verdict="fail") == ["50%"]
    assert serials(archive, "c-", lot="March", bin="B", sort="serial") == ["C-2", "C-3"]
    assert archive.cells(lot="x\0").total == 0
    with pytest.raises(InputError, match="Did you mean 'March'"):
        archive.lot_runs("Marhc")
    assert {run.serial for run in archive.lot_runs("March")} == {"C-1", "C-2", "C-3"}
    for wrong in ({"sort": "size"}, {"verdict": "good"}, {"offset": -1}, {"limit": 10**30}):
        with pytest.raises(InputError):
            archive.cells(**wrong)


def test_a_cell_is_listed_by_its_latest_real_result_and_never_by_a_doubtful_figure(archive):
    labels = Labels("March", 100)
    real = lab.graded(archive, soh=80, unreferenced=True, labels=labels)
    lab.graded(archive, soh=95, unreferenced=True, simulated=True)
    lab.record(archive, kind="test", unreferenced=True, end=RunEnd(Outcome.FAULT))
    (cell,) = archive.cells().cells
    assert (cell.run_id, cell.soh_percent, cell.bin, cell.simulated) == (real.id, 80, "B", False)
    assert (cell.lot, cell.cycles, cell.run_count) == ("March", 100, 3)
    archive.add_result(real.id, replace(lab.result(), reliable=False))
    (cell,) = archive.cells().cells
    assert (cell.soh_percent, cell.capacity_ah, cell.bin) == (None, None, None)


def test_a_bench_s_last_runs_and_a_type_s_runs(archive):
    stock(archive)
    other = lab.setup()["cell"].model_copy(update={"name": "Zelle ä"})
    lab.record(archive, "Z", bench="two", cell=other)
    assert {name: run.serial for name, run in archive.last_runs("one").items()} == {
        "1": "C-2",
        "2": "N-1",
    }

    def of_type(name, **options):
        return [run.serial for run in archive.runs_of_type(name, simulated=False, **options)]

    name = lab.setup()["cell"].name
    archive.withdraw(archive.history("C-2")[0].id, reason="A slip", operator="operator")
    assert of_type(name, kind="test", limit=2) == ["C-1", "50%"]
    assert (len(of_type(name)), of_type("Zelle ä"), of_type("Zelle")) == (5, ["Z"], [])


def test_the_command_lists_pages_and_writes(tmp_path, capsys):
    with Archive(tmp_path) as archive:
        stock(archive)
    command = ["cells", "--archive", str(tmp_path), "--sort", "soh"]
    assert main([*command, "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["bin"] for line in lines] == ["A", "B", "B", None, None, None]
    assert main([*command, "--reverse", "--limit", "2", "--page", "2"]) == 0
    out, err = capsys.readouterr()
    assert [line.split()[:4] for line in out.splitlines()[1:]] == [
        ["C-2", "Bin", "B", "85.0"],
        ["C-1", "Bin", "A", "95.0"],
    ]
    assert "Cells 3 to 4 of 6. Add --page 3" in err
    assert main([*command, "--lot", "March", "--out", str(tmp_path / "cells.csv")]) == 0
    rows = csv.DictReader((tmp_path / "cells.csv").read_text("utf-8-sig").splitlines())
    assert [(row["serial"], float(row["soh_percent"])) for row in rows] == [
        (serial, HEALTH[serial]) for serial in ("C-1", "C-2", "C-3")
    ]


@pytest.mark.parametrize(
    "labels", [{"lot": 12}, {"lot": "x" * 101}, {"cycles": 1.5}, {"cycles": True}, {"note": []}]
)
def test_labels_that_would_be_misread_are_refused(labels):
    assert Labels(" ", 0, "a\n b") == Labels(None, 0, "a b")
    with pytest.raises(InputError):
        Labels(**labels)


def test_a_server_in_any_locale_sorts_as_a_folder_does(postgres):
    import psycopg

    url = make_url(postgres)
    name = f"{url.database}_us"
    with psycopg.connect(postgres, autocommit=True) as admin:
        locale = "LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"
        admin.execute(f"CREATE DATABASE {name} TEMPLATE template0 {locale}")
        with Archive(url.set(database=name).render_as_string(hide_password=False)) as archive:
            for serial in ("A_1", "A-10"):
                lab.record(archive, serial)
            assert [cell.serial for cell in archive.cells(sort="serial").cells] == ["A-10", "A_1"]
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
