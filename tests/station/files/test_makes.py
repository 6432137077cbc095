"""One made-up log under the headings and habits of each make's exports."""

import datetime as dt

import numpy as np
import openpyxl
import pytest

from station.files import read_trace
from station.files.logs.traces import read_log
from tests.station.files.logs import (
    CELSIUS,
    DATES,
    LOG,
    STEP,
    STEP_S,
    A,
    T,
    V,
    assert_is_the_log,
    clock,
    dates,
    saved,
    states,
    table,
)

ROW, NONE, AH = np.arange(1, len(T) + 1), [""] * len(T), LOG.charge_ah
STEP_AH = np.abs(A) * STEP_S / 3600
MODE = states("R", "C", "D", "R")
NEWARE = states("Rest", "CC_Chg", "CC_DChg", "Rest")
ISO = dates("%Y-%m-%d %H:%M:%S")


def export(separator, columns, above="", units=None):
    header = separator.join(columns) + (f"\n{units}" if units else "")
    return above + table(header, *columns.values(), separator=separator)


def nested_neware(cell):
    """Rows for cycles, steps and records, each a cell further to the right."""
    rows = [
        ["Cycle ID", "Cap_Chg(mAh)", "Cap_DChg(mAh)"],
        ["", "Step ID", "Step Name", "Step Time(h:min:s.ms)", "Start Voltage(V)"],
        ["", "", "Record ID", "Time(h:min:s.ms)", "Voltage(V)", "Current(mA)", "Realtime"],
        [1, 625, 208],
    ]
    for row, time in enumerate(clock(STEP_S, "{h}:{m:02}:{s:02}.000")):
        if row == 0 or STEP[row] != STEP[row - 1]:
            rows.append(["", STEP[row], NEWARE[row], "0:10:00.000", V[row]])
        rows.append(["", "", row, time, V[row], A[row] * 1000, ISO[row]])
    return "\n".join(",".join(cell.format(v) if v != "" else "" for v in row) for row in rows)


BASYTEC = {"t-Step[h]": STEP_S / 3600, "Line": STEP + 2}
BASYTEC |= {"Command": states("Pause", "Charge", "Discharge", "Pause"), "U[V]": V, "I[A]": A}
BASYTEC |= {"Ah[Ah]": AH, "T1[°C]": CELSIUS, "State": ROW % 3}

# Those whose name ends in a degree sign have a temperature.
EXPORTS = {
    "arbin without units °": export(
        ",",
        {"Test_Time": T, "DateTime": T + 1.5e9, "Step_Time": NONE, "Step_Index": NONE}
        | {"Current": A, "Voltage": V, "Charge_Capacity": STEP_AH, "Temperature": CELSIUS},
    ),
    "arbin with auxiliary channels °": export(
        ",",
        {"Date_Time": dates("\t%m/%d/%Y %H:%M:%S.000"), "Test_Time(s)": T, "Current(A)": A}
        | {"Aux_Voltage_1(V)": V / 9, "Voltage(V)": V, "Temperature (C)_1": CELSIUS},
    ),
    "maccor with days after a colon": export(
        ",",
        {"Rec#": ROW, "Step": STEP, "Test Time": clock(T, ":1:{h:02}:{m:02}:{s:02}")}
        | {"Step Time": clock(STEP_S, ":0:{h:02}:{m:02}:{s:02}"), "Current (A)": -A}
        | {"Voltage (V)": V, "MD": MODE, "DPT": NONE, "EVTemp (C)": CELSIUS},
    ),
    "maccor in hours": export(
        "\t",
        {"Rec": ROW, "Step": STEP, "Test Time (Hr)": T / 3600, "Step Time (Hr)": STEP_S / 3600}
        | {"Capacity (mAHr)": STEP_AH * 1e3, "Current (mA)": abs(A) * 1e3, "Voltage (V)": V}
        | {"MD": MODE},
        above="Today's Date 03/05/2026  Date of Test:\t03/04/2026\t Filename:\tC:\\a.063\n",
    ),
    "maccor dated by DPT": export(
        "\t",
        {"Rec#": ROW, "Test Time": T / 60, "Current": abs(A), "Voltage": V, "MD": MODE}
        | {"DPT": dates("%m/%d/%Y %H:%M:%S")},
    ),
    "maccor with a chamber °": export(
        ";",
        {"Test Time [s]": T, "Current [A]": abs(A), "Voltage [V]": V, "Md": MODE}
        | {"Temperature Chamber [degC]": T * 0 + 20, "Temperature Cell [degC]": CELSIUS},
    ),
    "neware 7": export(
        ",",
        {"Record number": ROW, "State": NEWARE, "Steps": STEP, "Current(μA)": A * 1e6}
        | {"Voltage(V)": V, "Relative Time(h:min:s.ms)": clock(STEP_S, "{h}:{m:02}:{s:02}.000")}
        | {"Real Time(h:min:s.ms)": ISO},
    ),
    "neware record time": export(
        ",",
        {"Step Name": NEWARE, "Record Time(h:min:s.ms)": clock(STEP_S), "Voltage(V)": V}
        | {"Current(mA)": A * 1e3},
    ),
    "neware nested": nested_neware("{}"),
    "neware nested, a tab before each cell": nested_neware("\t{}"),
    "neware nested, a tab within quotes": nested_neware('"\t{}"'),
    "biologic with impedance columns °": export(
        "\t",
        {"mode": STEP, "time/s": T, "|Ewe|/V": T * 0, "|I|/A": T * 0, "<Ewe>/V": V}
        | {"<I>/mA": A * 1e3, "Temperature/°C": CELSIUS},
    ).encode("cp850"),
    "biologic with three electrodes": export(
        "\t", {"time/s": T, "Ewe/V": V + 0.1, "Ece/V": T * 0 + 0.1, "I/mA": A * 1e3, "Ewe-Ece/V": V}
    ),
    "biologic in absolute time": export(
        "\t", {"time/s": dates("%m/%d/%Y %H:%M:%S.0000"), "Ecell/V": V, "I/mA": A * 1e3}
    ),
    "basytec with commas °": export(",", {"~Time[h]": T / 3600} | BASYTEC, "~Battery: a, b\n"),
    "basytec with spaces °": export(" ", {"#Time[h]": T / 3600} | BASYTEC, "#Name of Test: a\n"),
    "basytec with spaces and dates °": export(
        " ", {"~Time[h]": T / 3600, "DateTime": dates("%d.%m.%Y %H:%M:%S")} | BASYTEC
    ).encode("cp1252"),
    "basytec with the time of day °": export(
        "\t", {"Date": dates("%d.%m.%Y"), "Time": dates("%X"), "Time[h]": T / 3600} | BASYTEC
    ),
    "novonix 3 °": export(
        ", ",
        {"Date and Time": dates("%m/%d/%Y %I:%M:%S %p"), "Step Number": states(0, 1, 2, 0)}
        | {"Run Time (h)": T / 3600, "Step Time (h)": STEP_S / 3600, "Current (A)": A}
        | {"Potential (V)": V, "Capacity (Ah)": AH, "Circuit Temperature (°C)": T * 0 + 30}
        | {"Temperature (°C)": CELSIUS},
        above="[Protocol]\n" + "   [0 Stop if voltage < 2.5 V or current > 9 A]\n" * 3,
    ),
    "digatron °": export(
        ",",
        {"Time Stamp": dates("%m/%d/%Y %r"), "Status": states("PAU", "CHA", "DCH", "PAU")}
        | {"Prog Time": clock(T + 90_000, "{h}:{m:02}:{s:02}.000"), "Voltage": V, "Current": A}
        | {"Temperature": CELSIUS, "": NONE},
        above="Max. Voltage, 4.2\nNominal Current, 3\n\0\n",
        units=",,,[V],[A],[C],",
    ),
    "digatron with units after a hash °": export(
        ",",
        {"Timestamp": dates("%Y-%m-%d %H:%M:%S+01:00"), "Program Duration#s": T}
        | {"Step Duration#s": STEP_S, "Voltage#V": V, "Current#A": A, "Tenv#degC": T * 0 + 20}
        | {"T1#degC": CELSIUS},
    ),
    "digatron in german °": export(
        ";",
        {"Zeitstempel": ISO, "Schritt Nr.": STEP, "Status": states("PAU", "LAD", "ELA", "PAU")}
        | {"Progr. Zeit": T * 1000, "Spannung": V, "Strom": A, "Temperatur": CELSIUS},
        units=";;;;[V];[A];[°C]",
    ),
    "digatron with four sensors °": export(
        ",",
        {"Prog Time": T, "Voltage": V, "Current": A, "LogTempPositive": CELSIUS + 1}
        | {"LogTempMid": CELSIUS, "LogTempNegative": CELSIUS - 1, "LogTemp001": T * 0 + 20},
        units="[ss.xxx],[V],[A],[T1],[T1],[T1],[T1]",
    ),
    "maccor with auxiliary inputs °": export(
        "\t",
        {"Test Time (sec)": T, "Amps": A, "Volts": V, "Aux #1": V, " Units": ["V"] * len(T)}
        | {"Aux #2": T * 0 - 2500, "Units ": [" C "] * len(T)}
        | {"Aux #3": CELSIUS, "Units": [" C "] * len(T)},
    ),
    "gamry, after a rest and before its closing remarks °": export(
        "\t",
        {"": NONE, "Pt": ROW, "T": T, "Vf": V, "Im": A, "Vu": T * 0, "Temp": CELSIUS},
        above="EXPLAIN\nOCVCURVE\tTABLE\t1\n\tPt\tT\tVf\tVm\n\t#\ts\tV\tV\n\t0\t1\t3\t3\n"
        "CURVE\tTABLE\t120\n",
        units="\t#\ts\tV vs. Ref.\tA\tV\tdeg C",
    )
    + "STARTTIMEOFFSET\tQUANT\t16.8\tStart Time Offset (s)\nEXPERIMENTABORTED\tTOGGLE\tT\tx\n",
    "pec °": export(
        ",",
        {"Step": STEP, "Total Time (Hours in hh:mm:ss.xxx)": clock(T), "Real Time": ISO}
        | {"Step Time (Seconds)": STEP_S, "Voltage (mV)": V * 1e3, "Current (mA)": A * 1e3}
        | {"Open Circuit Voltage 1 (V)": NONE, "Ambient temperature (Â°C)": T * 0 + 20}
        | {"Cell surface temperature (Â°C)": CELSIUS, "Station Temperature (Â°C)": NONE},
        above="Test Temp:,R.T./AMB\nStart Time:,03/04/2026 23:40:00\n",
    ),
    "repower °": export(
        ",",
        {"Step ID": STEP, "Step State": states("Still", "CC Charge", "CC Discharge", "Still")}
        | {"System Time": ISO, "Relative Time(Sec)": STEP_S, "Voltage(V)": V, "Current(A)": A}
        | {"Warm Temp(?)": T * 0, "Warm Temp setting(?)": T * 0 + 25}
        | {"CDS Temperature1(?)": T * 0 - 67, "MTV T5(?)": CELSIUS},
        units="1 : 1 Still(1--30): 0.000Ah [0.000Wh],,,,,,,,,",
    ),
    "landt °": export(
        ",",
        {"Record": ROW, "TestTime": clock(T), "Current/mA": abs(A) * 1e3, "Voltage/V": V}
        | {"State": states("R", "C_CC", "D_CC", "R"), "AuxTemp/℃": CELSIUS, "SysTime": ISO},
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.usefixtures("short_and_long")
def test_text_exports(tmp_path, name):
    trace = read_trace(saved(tmp_path, EXPORTS[name]))
    assert_is_the_log(trace)
    assert trace.temperature_c == pytest.approx(CELSIUS if name.endswith("°") else None)


def test_step_types_settle_a_sign_that_the_voltage_does_not_show(tmp_path):
    flat = export(",", {"t/s": T, "I/A": -A, "U/V": T * 0 + 3.3, "MD": MODE})
    log = read_log(saved(tmp_path, flat))
    assert log.trace.current_a == pytest.approx(A)
    assert "step's type" in log.notes[0]


def neware_workbook(path, title, temperatures):
    records = {"DataPoint": ROW, "Step Type": NEWARE, "Current(A)": A, "Voltage(V)": V}
    records |= {"Total Time": [dt.timedelta(seconds=s) for s in T], "Date": DATES}
    steps = {"Step Time": ["00:10:00"], "End Voltage(V)": [3.6], "End Current(A)": [0]}
    book = openpyxl.Workbook()
    for name, columns in {"step": steps, "record": records, title: temperatures}.items():
        sheet = book.create_sheet(name)
        if name == "auxTemp":
            sheet.append(["", "", "Cell temperatures"])
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            sheet.append(row)
    book.save(path)
    return read_log(path)


@pytest.mark.parametrize(
    ("title", "heading"),
    [
        ("auxTemp", "T1"),
        ("DetailTemp_1_1", "Aux.CH TU1 T(°C)"),
        ("DetailTemp_1_1", "Auxiliary channel TU1 T(°C)"),
    ],
)
def test_neware_keeps_the_temperature_on_a_sheet_of_its_own(tmp_path, title, heading):
    columns = {"Record ID": ROW, "Date": DATES, heading: CELSIUS, "Gap of Temperature": T * 0}
    log = neware_workbook(tmp_path / "a.xlsx", title, columns)
    assert_is_the_log(log.trace)
    assert log.trace.temperature_c == pytest.approx(CELSIUS)
    log = neware_workbook(tmp_path / "b.xlsx", title, {k: v[::2] for k, v in columns.items()})
    assert log.trace.temperature_c is None
    assert title in log.notes[0]
