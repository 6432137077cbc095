"""The table of capacity checks, as people and spreadsheets write it."""

import openpyxl
import pytest

from station.errors import InputError
from station.files.tables.checks import CheckRow, read_check_table
from tests.station.files.logs import saved

HEADER = "serial,test,capacity_ah,reference,reference_capacity_ah\n"
PLAIN = HEADER + "0012,logs/a.csv,1.75,logs/new.csv,2.05\nB-2,logs/b.csv,1.5,,\n"


@pytest.fixture(autouse=True)
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    for name in ("a", "b", "new"):
        saved(tmp_path / "logs", "", f"{name}.csv")


def expected(folder, first_row=2):
    a, b, new = (folder / "logs" / f"{name}.csv" for name in ("a", "b", "new"))
    return [
        CheckRow(first_row, "0012", a, 1.75, new, 2.05),
        CheckRow(first_row + 1, "B-2", b, 1.5, None, None),
    ]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",,\n", "\n,,,,\n"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", ";").replace("1.", "1,").replace("2.", "2,").encode("utf-8-sig"),
        PLAIN.replace("/", "\\").replace(",", " , "),
        "Note,Capacity (mAh),Serial No.,Test log,Reference capacity [Ah],Reference\n"
        "x,1750,0012,logs/a.csv,2.05,logs/new.csv\n,1500,B-2,logs/b.csv,,\n",
    ],
)
def test_spellings(tmp_path, content):
    assert read_check_table(saved(tmp_path, content)) == expected(tmp_path)


def test_a_workbook_with_a_title_and_absolute_paths(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Checks in May"], HEADER.strip().split(",")]:
        book.active.append(row)
    for c in (checks := expected(tmp_path, first_row=3)):
        reference = c.reference and str(c.reference)
        book.active.append(
            [c.serial, str(c.test), c.capacity_ah, reference, c.reference_capacity_ah]
        )
    book.save(tmp_path / "logs" / "checks.xlsx")
    assert read_check_table(tmp_path / "logs" / "checks.xlsx") == checks


def test_cells_without_references_need_no_columns_for_them(tmp_path):
    path = saved(tmp_path, "serial,test,capacity_ah\n\nB-2,logs/b.csv,1.5\n")
    assert read_check_table(path) == expected(tmp_path)[1:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no header"),
        (HEADER, "no checks"),
        (PLAIN.replace(",capacity_ah", ",soh"), "no column capacity_ah"),
        ("serial,test\nA,logs/a.csv\n", "no column capacity_ah"),
        (PLAIN.replace(",reference,", ",new,"), "no column reference"),
        (PLAIN.replace(",reference,", ",test,"), "several columns for test"),
        (PLAIN.replace("b.csv", "c.csv"), r"row 3: There is no test log .*c\.csv"),
        (PLAIN.replace("b.csv", "c" * 5000), "row 3: There is no test log"),
        (PLAIN.replace("logs/b.csv", ""), "row 3: The test is blank"),
        (PLAIN.replace("new.csv", "old.csv"), "row 2: There is no reference log"),
        (PLAIN.replace("1.5", "#N/A"), "row 3: capacity_ah is '#N/A', not a number"),
        (PLAIN.replace("1.5", "1e999"), "row 3: capacity_ah is '1e999'"),
        (PLAIN.replace("2.05", ""), "row 2: It has a reference but no reference_capacity_ah"),
        (PLAIN.replace(",,", ",,2"), "row 3: It has a reference_capacity_ah but no reference"),
        (PLAIN.replace("1.75", "1,75"), "row 2: It has more cells than the header"),
        (PLAIN.replace("B-2", ""), "row 3: The serial is blank"),
        (HEADER + 'A,logs/a.csv,"1,750",,\n', "decimals or thousands"),
    ],
)
def test_refusals_name_the_row_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_check_table(saved(tmp_path, content))
