"""One log in the layouts of many cyclers and savers: each gives the same trace, or a refusal."""

import datetime as dt
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from hypothesis import example, given
from hypothesis import strategies as st

from station.errors import InputError
from station.files import ReadOptions, read_trace
from station.files.logs import sheets, values
from station.files.logs.traces import read_log
from tests.station.files.logs import (
    BDF,
    DATES,
    LOG,
    STEP,
    STEP_S,
    A,
    T,
    V,
    assert_is_the_log,
    bdf_text,
    clock,
    dates,
    saved,
    states,
    table,
    toy_log,
)

CLEAN = bdf_text(LOG)


def old_neware():
    lines = [
        "Cycle ID\tCap_Chg(mAh)",
        "\tStep ID\tStep Type",
        "\t\tRecord ID\tTime(H:M:S:ms)\tVol(mV)\tCur(mA)",
        "1\t625",
    ]
    for row, time in enumerate(clock(STEP_S, "{h}:{m:02}:{s:02}:000")):
        if row == 0 or STEP[row] != STEP[row - 1]:
            lines.append(f"\t{STEP[row]}\tCC")
        lines.append(f"\t\t{row}\t{time}\t{V[row] * 1000}\t{A[row] * 1000}")
    return "\n".join(lines)


UNSIGNED = (np.abs(A), V, states("R", "C", "D", "R"))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LAYOUTS = {
    "bdf machine names": table("test_time_second,current_ampere,voltage_volt", T, A, V),
    "arbin 4": table("Test_Time(s),Step_Time(s),Current(A),Voltage(V)", T, STEP_S, A, V),
    "arbin clock": table(
        "Test Time,Current (A),Voltage (V)", clock(T, "1.{h:02}:{m:02}:{s:02}.000"), A, V
    ),
    "maccor minutes": table("Test (Min)\tAmps\tVolts\tState", T / 60, *UNSIGNED, separator="\t"),
    "maccor days": table(
        "TestTime,Amps,Volts,MD", clock(T, "  2d {h:02}:{m:02}:{s:02}.00"), *UNSIGNED
    ),
    "maccor by its dates": table(
        "Rec,TestTime,Amps,Volts,State,DPt Time", STEP, T / 60, *UNSIGNED, dates("%m/%d/%Y %r")
    ),
    "neware step clock": table(
        "Step,Relative Time(h:min:s.ms),Cur(mA),Voltage(V)", STEP, clock(STEP_S), A * 1000, V
    ),
    "neware nested": old_neware(),
    "neware chinese": table("总时间,电流(mA),电压(V)", clock(T), A * 1000, V).encode("gbk"),
    "biologic": "EC-Lab ASCII FILE\nNb header lines : 3\n"
    + table("time/s\tEwe/V\t<I>/mA\t", T, V, A * 1000, separator="\t").replace(".", ","),
    "biologic means": table("time/s,<Ewe>/V,Ewe/V,I/mA,<I>/mA", T, V / 2, V, A * 1000, A),
    "basytec hours": "~Resultfile\n" + table("~Time[h] U[V] I[A]", T / 3600, V, A, separator=" "),
    "digatron": table("Prog Time,Voltage,Current,\n,[V],[mA],", clock(T), V, A * 1000) + "\0\r\n",
    "microamperes": table("t/s,I/µA,U/V", T, A * 1e6, V).encode("cp1252"),
    "lost micro sign": table("t/s,I/?A,U/V", T, A * 1e6, V),
    "dates alone": table("Date Time,I (A),U (V)", dates("%Y-%m-%dT%H:%M:%S"), A, V),
    "day first": table("Time,I (A),U (V)", dates("%d.%m.%Y %H:%M:%S"), A, V),
    "month first": table("Time,I (A),U (V)", dates("%m/%d/%Y %H:%M:%S"), A, V),
    "unix ms": table("timestamp,I (A),U (V)", T * 1000 + 1.7e12, A, V),
    "mA by the counter": table("Time (s),Current,Volts,Amp-hr", T, A * 1000, V, LOG.charge_ah),
    "hours by the counter": table("Time,Amps,Volts,Amp-hr", T / 3600, A, V, LOG.charge_ah),
    "millivolts under volts": table(BDF, T, A, V * 1000),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": "sep=;\nCell 7;;\n\n" + SEMICOLONS.upper() + ";;\n;;\n",
    "quoted commas": "".join(f'"{line}"\n' for line in SEMICOLONS.replace(";", '","').splitlines()),
    "thousands": table(BDF, [f'"{t:,.1f}"' for t in T], A, V),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "gaps and the header again": CLEAN.replace("\n800.0", f"\n\n \n# note\n{BDF}\n800.0"),
    "bare units": table("Seconds,Amps,Volts", T, A, V),
    "a heading with a unit wins": table(f"Time,Voltage,Current,{BDF}", T / 60, V, A * 1e3, T, A, V),
    "each row in quotes": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "quoted rows with quotes and padding": table(
        '"t/s,I/A,U/V,Note"', [f'"{t}' for t in T], A, V, ['""a,b""";;'] * len(T)
    ),
    "the header again in capitals": CLEAN.replace("\n800.0", f"\nCell 7\n{BDF.upper()}\n800.0"),
    "a clock with a unit wins": table("Test Time,Run Time (s),I/A,U/V", T / 60, T, A, V),
    "a total clock wins": table("Time (s),Total Time,I/A,U/V", STEP_S, clock(T), A, V),
    "the seconds of a clock lose": table("Time,Seconds,I/A,U/V", clock(T), T % 60, A, V),
    "remarks at the end": CLEAN + "Test finished\nReason,limit reached,\n",
    "a note of two lines": table(BDF + ",Note", T, A, V, ['"a,\nb"'] * len(T)),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.usefixtures("short_and_long")
def test_layouts(tmp_path, name):
    assert_is_the_log(read_trace(saved(tmp_path, LAYOUTS[name])))


def line_41(text):
    lines = CLEAN.split("\n")
    return "\n".join([*lines[:40], text, *lines[41:]])


# Content, what the refusal says, and the options that settle it, if any do.
REFUSALS = [
    (line_41("800,n/a,3.7"), "line 41: 'Current / A' is 'n/a', not a number", None),
    (line_41("800,2.5,nan"), "line 41: 'Voltage / V' is 'nan'", None),
    (line_41("#N/A,2.5,3.7"), "line 41: 'Test Time / s' is '#N/A'", None),
    (SEMICOLONS.replace("\n800,0;2,5", "\n800,0;2.5"), "line 41: 'Current / A' is '2.5'", None),
    (line_41("800,2,5,3.7"), "line 41: the row has 4 cells", None),
    (line_41("8_00,2.5,3.7"), "line 41", None),
    (line_41("800,,3.7"), "line 41: 'Current / A' is empty", None),
    (line_41("800,3.7"), "line 41: the row has 2 cells", None),
    (line_41('800,"2.5,3.7'), 'line 41: a " is not closed', None),
    (line_41("800,2.5,9.9e37"), "line 41: 'Voltage / V' is 9.9e+37", None),
    (line_41("700,2.5,3.7"), "line 41: time runs backwards, from 780 to 700", None),
    (table(BDF + ",Step", STEP_S, A, V, STEP), "line 32: time runs backwards", None),
    (table("Date,I/A,U/V", dates("%m/%d/%Y %H:%M"), A, V), "rounded to 60 s", None),
    (CLEAN.replace(".", ","), "line 2: the row has 6 cells", None),
    (table(BDF, T, A, -V), "not one cell's voltage", None),
    (table(BDF, [f"{t // 60:.0f}:{t % 60:02.0f}" for t in T], A, V), "such as 1:02:03", None),
    (table("t/s,I/A,U/V\ns,mA,V", T, A, V), "'mA' contradicts", {"current_unit": "A"}),
    (table("t,I,U\ns,kA,V", T, A, V), "'kA' is unknown", {"current_unit": "A"}),
    (table("time,current,voltage", T / 3600, A, V), "--time-unit", {"time_unit": "h"}),
    (table("Rec,TestTime,Amps,Volts", STEP, T / 60, A, V), "--time-unit", {"time_unit": "min"}),
    (table("t/s,current,voltage", T, A * 1000, V), "--current-unit", {"current_unit": "mA"}),
    (table(BDF + ",Unix Time / s", T * 1000, A, V, T + 1.7e9), "only in ms", {"time_unit": "ms"}),
    (table(BDF + ",Amp-hr", T, A * 1e3, V, LOG.charge_ah), "s and mA", {"current_unit": "mA"}),
    (
        table("t/s,I/A,Zelle (mV)", T, A, V * 1e3),
        "--voltage-column",
        {"voltage_column": "zelle mv"},
    ),
    (
        table("t/s,I/A,Voltage(V),Voltage [V]", T, A, V / 2, V),
        "several voltage columns",
        {"voltage_column": "Voltage [V]"},
    ),
    (CLEAN + table("t/s,U/V,I/A", T, V, A), "line 122: a second log starts here", None),
    (CLEAN + "Next\n" + table("", T, A, V, V), "line 122: the row has 1 cells", None),
    (
        table("Date,I/A,U/V", [*dates("%F %X")[:-1], "5 x"], A, V),
        "line 121: '5 x' is not a date",
        None,
    ),
    (line_41("800,1e308,3.7"), "line 41: 'Current / A' is 1e+308", None),
    (line_41(f"800,-999,{V[39]}"), "line 41: the current is -999 A", None),
    (line_41("Paused by the operator"), "line 41: the row has 1 cells", None),
    (CLEAN.split("\n", 1)[1], "has no header", None),
    (BDF + "\n", "no rows", None),
    ("", "is empty", None),
    (bytes(range(256)) * 9, "binary file", None),
    (b"BIO-LOGIC MODULAR FILE\x1a", "as a BioLogic file", None),
    (b"\0\1\0\0Standard Jet DB", "an Arbin database", None),
    (b"PK\x03\x04 cut short", "damaged", None),
    (b"NEWARE\0\0\0\0\0\0\0\0\0\0", "as a Neware file", None),
    (gzip.compress(CLEAN.encode())[:-30], "cut short", None),
    (line_41("1" * 200_000), "line 41 has 200,000 characters", None),
    ("x" * 2_100_000, "a line of over", None),
]


@pytest.mark.parametrize(("content", "message", "options"), REFUSALS, ids=range(len(REFUSALS)))
@pytest.mark.usefixtures("short_and_long")
def test_refusals_and_what_settles_them(tmp_path, content, message, options):
    path = saved(tmp_path, content)
    with pytest.raises(InputError) as refusal:
        read_trace(path)
    assert message in str(refusal.value)
    if options:
        assert_is_the_log(read_trace(path, ReadOptions(**options)))


def test_a_comma_that_could_group_thousands(tmp_path):
    path = saved(tmp_path, "t/s\tI/A\tU/V\n0\t0\t3,600\n1\t1,500\t3,650\n")
    with pytest.raises(InputError, match="--decimal comma"):
        read_trace(path)
    assert read_trace(path, ReadOptions(decimal="comma")).current_a.tolist() == [0, 1.5]


def test_hours_under_a_heading_of_seconds_are_too_fast_for_a_cell(tmp_path):
    log = toy_log([(0, 60), (5, 600)])
    with pytest.raises(InputError, match="hardly in seconds"):
        read_trace(saved(tmp_path, table(BDF, log.time_s / 3600, log.current_a, log.voltage_v)))


def test_what_is_assumed_or_left_out_is_said(tmp_path, caplog):
    log = read_log(saved(tmp_path, table("time,current,voltage", T, A, V) + "2420,0"))
    assert_is_the_log(log.trace)
    for said in ("incomplete", "read as seconds", "read as amperes"):
        assert said in " ".join(log.notes) and said in caplog.text
    assert read_log(saved(tmp_path, CLEAN)).notes == ()


def test_a_rival_column_is_named(tmp_path):
    notes = read_log(saved(tmp_path, LAYOUTS["a heading with a unit wins"])).notes
    assert "The current is from 'Current / A'. Not used: 'Current'." in " ".join(notes)


def test_a_workbook_with_each_row_in_one_cell(tmp_path):
    book = openpyxl.Workbook()
    for line in CLEAN.splitlines():
        book.active.append([line])
    book.save(tmp_path / "a.xlsx")
    assert_is_the_log(read_trace(tmp_path / "a.xlsx"))


def workbook(path, **rows_by_title):
    book = openpyxl.Workbook()
    book.active.append(["Test report"])
    for title, rows in rows_by_title.items():
        sheet = book.create_sheet(title)
        for row in [("Test_Time", "Date_Time", "Current(A)", "Voltage(V)"), *rows]:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = list(zip((dt.timedelta(days=1, seconds=s) for s in T), DATES, A, V, strict=True))
    one = workbook(tmp_path / "a.xlsx", C_1=rows[:50], C_2=rows[50:], Statistics_1=rows[::40])
    assert_is_the_log(read_trace(one))
    two = workbook(tmp_path / "b.xlsx", C_1=rows[:50], C_2=rows)
    with pytest.raises(InputError, match=r"several logs: C_1, C_2.*--sheet"):
        read_trace(two)
    assert_is_the_log(read_trace(two, ReadOptions(sheet="c_2")))


def test_the_vendor_extra(tmp_path, monkeypatch):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Detail")
    for number, row in enumerate([BDF.split(","), *zip(T, A, V, strict=True)]):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    book.save(tmp_path / "old.xls")
    assert_is_the_log(read_trace(tmp_path / "old.xls"))
    pd.read_csv(saved(tmp_path, CLEAN)).to_parquet(tmp_path / "log.bdf.parquet")
    assert_is_the_log(read_trace(tmp_path / "log.bdf.parquet"))
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(InputError, match="'vendor' extra"):
        read_trace(tmp_path / "old.xls")


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 50_000)
    monkeypatch.setattr(sheets, "MAX_ROWS", 100)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as container:
        container.writestr("xl/workbook.xml", " " * 60_000)
    packed = saved(tmp_path, gzip.compress(b" " * 60_000), "a.gz")
    for path in (saved(tmp_path, CLEAN), packed, tmp_path / "a.xlsx"):
        with pytest.raises(InputError, match="over the limit"):
            read_trace(path)


def test_a_long_text_that_many_rows_repeat_is_refused_before_it_is_unpacked(tmp_path):
    notes = pd.Categorical.from_codes(np.zeros(100_000, int), ["x" * 50_000])
    frame = pd.DataFrame(dict.fromkeys(BDF.split(","), 1.0) | {"Note": notes})
    pq.write_table(pa.table(frame), tmp_path / "a.parquet", store_schema=False)
    with pytest.raises(InputError, match="over the limit"):
        read_trace(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="500 characters on average"):
        read_trace(workbook(tmp_path / "a.xlsx", C=[["x" * 32_000]] * 50))


@given(st.floats(-1e9, 1e9), st.sampled_from([",", " ", "\u202f", ""]))
def test_numbers_as_either_half_of_the_world_writes_them(value, group):
    text = f"{value:,.4f}".replace(",", group)
    swapped = text.translate(str.maketrans(".,", ",."))
    assert values.number(text, ".") == values.number(swapped, ",") == round(value, 4)


@given(st.lists(st.text("0123456789:.,d -e", max_size=12) | st.just("1:02:03.5"), min_size=1))
@example(["23:59:59", "1.00:00:01"])
def test_durations_read_the_quick_way_are_those_read_one_by_one(cells):
    quick, careful = values.durations_s(np.array(cells, dtype="S")), values.durations_s(cells)
    assert quick[~np.isnan(careful)] == pytest.approx(careful[~np.isnan(careful)])


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text('.,;"\n\t-e#: 1\0é', max_size=3))))
def test_a_damaged_log_is_read_or_refused(tmp_path_factory, edits):
    text = CLEAN
    for position, insertion in edits:
        text = text[:position] + insertion + text[position + 1 :]
    try:
        assert len(read_trace(saved(tmp_path_factory.mktemp("log"), text))) > 0
    except InputError as error:
        assert "log.csv" in str(error)
