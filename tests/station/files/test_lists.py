import numpy as np
import openpyxl
import pytest

from station.errors import InputError
from station.files import read_half_cell, read_serials
from tests.station.files.logs import saved, table

SERIALS = ["0012", "1e5", "NO", "#7 é"]
LINES = "\n".join(SERIALS)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        f"\n{LINES}\n\n".replace("\n", " \r\n").encode("utf-16"),
        f"Serial No.\n{LINES}".encode("utf-8-sig"),
        f"# encoding: cp1252\n{LINES}".encode("cp1252"),
        "".join(f'"{serial}",\n' for serial in SERIALS),
        "Tray 4;\n\nID;Barcode;Note\n" + "".join(f"1;{s};a, b\n" for s in SERIALS) + ";;\n",
    ],
)
def test_serials_stay_as_typed(tmp_path, content):
    assert read_serials(saved(tmp_path, content)) == SERIALS


def test_serials_in_a_workbook_are_what_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for value in ("serial", 12, 123456789012, "007"):
        book.active.append([value])
    book.active["A2"].number_format = "0000"
    book.create_sheet("Notes", 0).append(["Exported on Monday"])
    book.save(tmp_path / "tray.xlsx")
    assert read_serials(tmp_path / "tray.xlsx") == ["0012", "123456789012", "007"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("serial\n", "no serials"),
        ("A1,3\nA2,4", "line 1: there are several columns"),
        ("serial,slot\nA1,1\n,2", "line 3: The serial is blank"),
        ("serial,slot\nA,1,2", "line 2: The row has more cells"),
        ("A1\nB\na1", "line 3: 'a1' is also on line 1"),
        ("serial,mass\nA1,70\nTotal,70", "line 3: 'Total' looks like a row of totals"),
        ("1.23457E+11", "A spreadsheet has rounded"),
        ('A\n"B\nC', 'line 2: a " is not closed'),
        ("A\nЖ1".encode("cp1251"), "line 2: .* unknown encoding"),
        ("A\n" * 200_001, "over the limit"),
        ("Tray 7\nA1\nA2", "begins with 'Tray 7', which looks like a title"),
    ],
    ids=range(11),
)
def test_serial_lists_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_serials(saved(tmp_path, content))


X = np.linspace(1, 0, 21)
U = np.round(4.3 - X**2, 6)
CURVE = table("capacity,voltage", X, U)


@pytest.mark.parametrize(
    "content",
    [
        CURVE,
        CURVE.split("\n", 1)[1],
        table("# Voltage and capacity, measured\n# at C/30", X, U, separator=" "),
        table("Cathode\n\nn;Ewe/mV;Stoichiometry", X * 0, U * 1000, X, separator=";")
        .replace(".", ",")
        .encode("utf-16"),
        table("OCP,Filling\nV,-", U, X),
    ],
    ids=range(5),
)
def test_half_cells(tmp_path, content):
    assert np.allclose(read_half_cell(saved(tmp_path, content)), [X, U])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CURVE.replace("0.5,", "n/a,"), "line 12: 'n/a' is not a number"),
        (CURVE.replace("capacity,voltage\n1.0", "n/a"), "line 1: 'n/a' is not a number"),
        (CURVE.replace(".", ","), "more than 2 cells"),
        (table("x,U", [*X, *X], [*U, *U]), "line 23: the capacity does not run one way"),
        (table("x,U", X, -U), "no electrode's"),
        (table("x,U", X[:3], U[:3]), "3 points"),
        (table("a,b,c", X, U, U), "no half-cell curve"),
    ],
    ids=range(7),
)
def test_half_cells_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_half_cell(saved(tmp_path, content))
