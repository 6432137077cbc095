"""Which column is the cell's temperature, and what is said about the others."""

import numpy as np
import pytest

from station.files import ReadOptions
from station.files.logs.traces import read_log
from tests.station.files.logs import BDF, CELSIUS, A, T, V, dates, saved, table

ROOM = np.round(20 + 0.1 * np.sin(T / 50), 2)
WARMING = 22 + 2 * (A != 0)


def listed(headings):
    return headings.split("|")


def read(folder, columns, **options):
    header = ",".join([BDF, *columns])
    path = saved(folder, table(header, T, A, V, *columns.values()))
    return read_log(path, ReadOptions(**options))


@pytest.mark.parametrize(
    "heading",
    listed(
        "Aux_Temperature(¡æ)_1|T1[°C]|T|T (C)|T/°C|Temp 1|TEMPERATURE|Battery_Temp_degC|Tcell|"
        "T_surf|Cell_Temperature (C)|Temperature_measured|Surface_Temp(degC)|"
        "X-averaged cell temperature [C]|CELLTEMP|Temperature A1|Aux 1 [C]|TC1|Thermocouple 2|"
        "Zelltemperatur|电池温度(℃)|辅助通道温度|"
        "T/øC|Aux.CH TU1 T(?)|T(K)_1|"
        "Probe (°C)|Temp Positive [degC]|aux1_temperature_degC|"
        "Channel 3 Temp"
    ),
)
def test_a_lone_sensor_is_the_cells(tmp_path, heading):
    assert read(tmp_path, {heading: CELSIUS}).trace.temperature_c == pytest.approx(CELSIUS)


@pytest.mark.parametrize(
    "heading",
    listed(
        "Ambient Temperature / degC|Environment_Temperature (C)|Chamber_Temp_degC|EVTemp (C)|"
        "Tamb|Tenv#degC|Circuit Temperature (°C)|AMBIENTTEMP|Umgebungstemperatur|环境温度(℃)|"
        "Max-T(C)|Cell ambient temp|RoomTemp"
    ),
)
def test_a_sensor_elsewhere_is_named_and_not_used(tmp_path, heading):
    log = read(tmp_path, {heading: CELSIUS})
    assert log.trace.temperature_c is None
    assert f"was not found. Not used: {heading!r} (not on the cell)" in log.notes[0]


@pytest.mark.parametrize(
    "heading",
    listed(
        "Aux_dT/dt_1 (C/s)|Temperature setpoint|Rate (C)|(Q-Qo)/C|Attempt|Template|Aux #1|"
        "TC_Counter1|Aux_Voltage_1(V)|t-Set[s]|t1/s|Test|Cell|Gap of Temperature|Set Temp (°C)|"
        "t-Cyc|Aux. ΔT(℃)"
    ),
)
def test_these_are_no_temperatures(tmp_path, heading):
    log = read(tmp_path, {heading: CELSIUS})
    assert (log.trace.temperature_c, log.notes) == (None, ())


@pytest.mark.parametrize(
    ("heading", "column"),
    [
        ("Temperature (K)", CELSIUS + 273.15),
        ("Temperature", CELSIUS + 273.15),
        ("Temp (°F)", CELSIUS * 1.8 + 32),
        ("temperature_t1_fahrenheit", CELSIUS * 1.8 + 32),
        ("TempF", CELSIUS * 1.8 + 32),
        ("Temp (F)_1", CELSIUS * 1.8 + 32),
        ("Temp 1", [c if n % 7 else "" for n, c in enumerate(CELSIUS, 1)]),
        ("Temp 1", [c if n % 7 else 0 for n, c in enumerate(CELSIUS, 1)]),
        ("Temp 1", [c if n % 7 else -999 for n, c in enumerate(CELSIUS, 1)]),
    ],
)
def test_units_and_gaps(tmp_path, heading, column):
    assert read(tmp_path, {heading: column}).trace.temperature_c == pytest.approx(CELSIUS)


def test_a_cell_that_passes_through_zero_keeps_its_zeros(tmp_path):
    cold = np.round(CELSIUS - 26)
    log = read(tmp_path, {"Temp": cold})
    assert (log.trace.temperature_c.tolist(), log.notes) == (cold.tolist(), ())


@pytest.mark.parametrize(
    ("columns", "used"),
    [
        ({"Temperature": WARMING, "Cell Temp": ROOM}, "Cell Temp"),
        ({"LogTemp001": WARMING, "LogTemp002": ROOM}, "LogTemp001"),
        ({"Temp 1": ROOM, "Temp 2": WARMING}, "Temp 2"),
        ({"Temp 1": ROOM, "Temp 2": ROOM + 5}, "Temp 1"),
        ({"Temp 1": WARMING, "Temp 2": WARMING * 1.5}, "Temp 1"),
        ({"Temp 1": T * 0 - 2501, "Temp 2": T * 0, "Temp 3": ROOM}, "Temp 3"),
        ({"LogTempMid": [""] * len(T), "LogTemp001": ROOM, "LogTempTab": CELSIUS}, "LogTempTab"),
    ],
)
@pytest.mark.usefixtures("short_and_long")
def test_of_several_sensors_one_is_used_and_all_are_named(tmp_path, columns, used):
    log = read(tmp_path, columns)
    assert log.trace.temperature_c == pytest.approx(columns[used])
    said, unused = log.notes[0].split("Not used")
    assert log.headings["temperature"] == used
    assert repr(used) in said and all(repr(name) in unused for name in columns if name != used)


def test_the_user_chooses_any_column_or_none(tmp_path):
    columns = {"Cell Temp": CELSIUS, "Ambient (K)": ROOM + 273.15}
    log = read(tmp_path, columns, temperature_column="ambient k")
    assert log.trace.temperature_c == pytest.approx(ROOM) and not log.notes
    assert read(tmp_path, columns, temperature_column="none").trace.temperature_c is None


def test_a_bare_t_beside_the_dates_is_not_the_clock(tmp_path):
    text = table("Timestamp,U/V,I/A,T", dates("%Y-%m-%d %X"), V, A, CELSIUS)
    trace = read_log(saved(tmp_path, text)).trace
    assert trace.time_s == pytest.approx(T - T[0]) and trace.temperature_c == pytest.approx(CELSIUS)
