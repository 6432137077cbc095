"""`station learn` from a table, and `station estimate --learned`."""

from pathlib import Path

import pytest

from station.files import write_bdf
from tests.station.learning.cells import checks, log
from tests.station.model.helpers import command

HEADER = "serial,test,capacity_ah,reference,reference_capacity_ah\n"


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A table in a folder of its own, with its logs beside it."""
    monkeypatch.chdir(tmp_path)
    Path("lab").mkdir()
    rows = []
    for check in checks(5):
        write_bdf(check.test, f"lab/{check.serial}.csv")
        rows.append(f"{check.serial},{check.serial}.csv,{check.capacity_ah:.4f},,\n")
    (path := Path("lab/checks.csv")).write_text(HEADER + "".join(rows), encoding="utf-8")
    return path


def test_a_table_gives_a_file_that_grades_other_logs(table, capsys):
    learned = command(capsys, "learn", table, "--out", "learned.yaml", "--json")
    assert (learned.status, len(learned.lines[0]["checks"])) == (0, 5)
    assert Path("learned.png").read_bytes().startswith(b"\x89PNG")
    write_bdf(log(0.12, 77), "used.csv")
    (line,) = command(capsys, "estimate", "used.csv", "--learned", "learned.yaml", "--json").lines
    assert line["capacity_ah"]["value"] == pytest.approx(4.4, abs=0.03)
    assert (line["lli_percent"], line["learned"]) == (None, learned.lines[0]["name"])
    assert "88." in command(capsys, "estimate", "used.csv", "--learned", "learned.yaml").out
    assert command(capsys, "estimate", "used.csv").refused("--reference")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace("C2.csv", "gone.csv"), "row 4"),
        (lambda text: text.replace("C2.csv", "checks.csv"), "row 4"),
        (lambda text: text.replace("C1.csv,4.", "C1.csv,4"), "row 3: a capacity"),
        (lambda text: text.replace("C4.csv", "C0.csv"), "row 6: its test is the same"),
        (lambda text: "\n".join(text.splitlines()[:3]), "there are 2"),
    ],
)
def test_a_bad_table_is_refused_by_its_row_and_nothing_is_written(table, capsys, spoil, cause):
    table.write_text(spoil(table.read_text(encoding="utf-8")), encoding="utf-8")
    assert command(capsys, "learn", table, "--out", "learned.yaml").refused(cause)
    assert [path.name for path in Path().iterdir()] == ["lab"]


@pytest.mark.parametrize("out", ["lab/checks.csv", "lab/C1.csv", "plot.png"])
def test_no_input_is_overwritten(table, capsys, out):
    assert command(capsys, "learn", table, "--out", out).refused("another name")
