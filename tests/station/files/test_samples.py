"""Real exports, held against their own charge counters and against independent readings."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from station.errors import InputError
from station.files import (
    ReadOptions,
    read_excitation,
    read_half_cell,
    read_trace,
    write_bdf,
)
from station.files.charges.excitations import cut_excitation
from station.files.logs import sheets

# File -> rows; the last row's s, A, V and degC (0 without a sensor); the lowest current.
EXPORTS = {
    "arbin_mits.csv": (13, 301.214, 2.650138, 3.599601, 24.68785, 0),
    "basytec.txt": (74, 70.235804, 0.4496017, 3.5328501, 25.47953, 0),
    "bdf_maccor_lgm50_unsigned_current.bdf.csv": (6313, 173454.11, 0, 3.024, 14.0027, -7.50256),
    "bdf_neware.bdf.csv": (1999, 19960.002, 0.1649805, 3.794712, 0, 0),
    "biologic_mb.txt": (1397, 139.524007, -0.8998264, 3.4854481, 23.029291, -0.900063),
    "biologic_no_header.mpt": (13, 281792.502, 0, 2.9814022, 24.506462, 0),
    "digatron_lgm50.csv": (1414, 61677.129, 0, 3.08026, 24.4, -2.50003),
    "maccor.csv": (15, 13.06, 28.798, 3.716, 22.2591, 0),
    "maccor_decimal_comma.txt": (213, 212 * 60, 0, 0.149, 0, 0),
    "maccor_milli_units.txt": (995, 79650.4, 0.1791409, 3.490959, 0, -0.896849),
    "neware_flat.csv": (1499, 78300, -0.00024868, 0.1765, 0, -0.00024875),
    "neware_nested.csv": (1479, 17006, 0, 4.5074, 26.88, -0.5),
    "novonix_m50lt.csv": (207, 3.4131889 * 3600, 0.49999387, 4.12864581, 24.792, 0),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_converts_to_its_own_values(shared_data, tmp_path, name):
    write_bdf(read_trace(shared_data / "cycler_exports" / name), tmp_path / "out.bdf.csv")
    trace = read_trace(tmp_path / "out.bdf.csv")
    celsius = 0 if trace.temperature_c is None else trace.temperature_c[-1]
    last = (trace.time_s[-1], trace.current_a[-1], trace.voltage_v[-1], celsius)
    assert (len(trace), *last, trace.current_a.min()) == pytest.approx(EXPORTS[name], rel=1e-6)


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_reads_alike_the_quick_way(shared_data, monkeypatch, name):
    path = shared_data / "cycler_exports" / name
    careful = read_trace(path)
    monkeypatch.setattr(sheets, "_BLOCK", path.stat().st_size * 3 // 2)
    quick = read_trace(path)
    for column in ("time_s", "current_a", "voltage_v", "temperature_c"):
        assert getattr(quick, column) == pytest.approx(getattr(careful, column))


USUAL, WARM = (120, 1190, -2.5, 2.5, 3.1, 3.5), (25, 32)
# File -> rows, seconds, range of A and of V; range of degC; what a note says.
AWKWARD = {
    "bare_heading_beats_labelled.csv": ((120, 1190, -0.025, 0.025, 3.1, 3.5), (), "'Current'"),
    "constant_clock_charge.csv": ((60, 590, 2.5, 2.5, 3.205, 3.5), (), ""),
    "constant_clock_discharge.csv": ((40, 390, -2.5, -2.5, 3.13, 3.325), (), ""),
    "gamry_charge.DTA": ((60, 590, 2.5, 2.5, 3.205, 3.5), (25.1, 31), ""),
    "heading_seconds.csv": (USUAL, (), ""),
    "heading_seconds_long.csv.gz": ((10_000, 9999, 0, 0, 3.1, 3.1), (), ""),
    "neware_library_traceback.ndax": (USUAL, WARM, ""),
    "neware_version_23.nda": (USUAL, (), ""),
    "restarted_test_novonix.csv": (USUAL, WARM, "lines 77 to 81"),
    "temp_dropped_digatron.csv": (USUAL, WARM, "from 'LogTempMid'"),
    "temp_dropped_maccor_aux.txt": (USUAL, WARM, "from 'Aux #2'"),
    "temp_dropped_pec.csv": (USUAL, WARM, "from 'Cell surface"),
    "temp_wrong_sensor_digatron.csv": (USUAL, WARM, "'LogTemp001'"),
    "time_back_2ms_arbin.csv": ((121, *USUAL[1:]), (), "line 12"),
    "time_zero_at_step_start.bdf.csv": ((126, *USUAL[1:]), WARM, "line 12"),
    "voltage_negative_in_eis_rows.csv": ((110, *USUAL[1:]), (), "line 72"),
    "voltage_zero_in_one_step.mpt": ((80, 790, 0, 2.5, 3.1, 3.5), (), "line 84"),
    "whole_rows_quoted_novonix.csv": (USUAL, WARM, ""),
    "open/three_electrodes.mpr": (USUAL, (), "minus 'Ece/V'"),
    "open/three_electrodes.mpt": (USUAL, (), "minus 'Ece/V'"),
    "open/noisy_voltage_sign_flipped.csv": ((600, 1198, 0, 0.507, 3.45, 4.2), (), ""),
    "open/noisy_voltage_refused.csv": ((600, 1198, 0, 0.507, 3.3, 4.2), (), ""),
    "open/capacitance_as_temperature.mpt": (USUAL, (), ""),
    "open/clock_jumps_in_a_charge.csv": (USUAL, (), "line 42"),
    "open/summer_time_begins.csv": (USUAL, (), "summer time in line 41"),
    "open/summer_time_ends.csv": (USUAL, (), "summer time in line 41"),
    "open/continued_without_headings.xlsx": (USUAL, (), "record (2)"),
    "open/current_twice_its_counter.csv": ((120, 1190, -5, 5, 3.1, 3.5), (), "0.8194 Ah"),
    "open/unsigned_discharge_contact_glitch.csv": ((601, 5991, -0.5, 0, 2.5, 3.7), (), "reversed"),
    "open/formation_from_zero_volts.csv": ((149, 600, 0, 0.05, 0.15, 3.195), (25, 25), ""),
    "open/powerlab.txt": (USUAL, (), ""),
    "open/icharger.txt": (USUAL, (), ""),
    "open/struct_of_columns.mat": (USUAL, WARM, "Battery_Temp_degC"),
    "open/struct_of_cycles.mat": (USUAL, WARM, "Joined"),
    "open/counter_in_ah_headed_mah.xlsx": (USUAL, (), "counter was taken to be in Ah"),
    "open/microvolts.csv": (USUAL, (), ""),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_each_awkward_log_gives_its_right_values(shared_data, caplog, name):
    trace = read_trace(shared_data / "failing_logs" / name)
    figures, celsius, note = AWKWARD[name]
    columns = [c for c in (trace.current_a, trace.voltage_v, trace.temperature_c) if c is not None]
    ranges = [end for column in columns for end in (column.min(), column.max())]
    expected = pytest.approx([*figures, *celsius], abs=1e-3)
    assert [len(trace), np.ptp(trace.time_s), *ranges] == expected
    assert note in caplog.text if note else not caplog.text


def test_the_net_charge_is_what_the_cycler_counted(shared_data):
    folder = shared_data / "cycler_exports"
    assert read_trace(folder / "novonix_m50lt.csv").charge_ah[-1] == pytest.approx(1.7065, rel=1e-3)
    assert read_trace(folder / "neware_flat.csv").charge_ah[-1] == pytest.approx(-2.4246e-3, 1e-3)
    assert read_trace(folder / "biologic_mb.txt").charge_ah[-1] == pytest.approx(-0.03237, 1e-3)


def test_an_unsigned_log_gets_the_right_sign_in_every_step(shared_data):
    path = shared_data / "cycler_exports" / "bdf_maccor_lgm50_unsigned_current.bdf.csv"
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    discharges = {"2", "7", "12", "17", "22"}
    signed = [float(r["current_ampere"]) * (-1) ** (r["step_count"] in discharges) for r in rows]
    assert read_trace(path).current_a.tolist() == signed


def test_a_charge_in_the_neware_file_is_the_one_published_from_it(shared_data):
    path = shared_data / "cycler_exports" / "neware_m50t.ndax"
    trace = read_excitation(path, ReadOptions(excitation=6, seconds=600))
    published = read_trace(shared_data / "lgm50t_1c_repeats_neware" / "testcell0001_charge6.csv")
    ours = trace.rows(trace.time_s > trace.excitation_start_s)
    theirs = published.rows((published.time_s > 0) & (published.time_s <= 600))
    assert ours.time_s - trace.excitation_start_s == pytest.approx(theirs.time_s, abs=1e-3)
    assert ours.voltage_v == pytest.approx(theirs.voltage_v, abs=1e-5)
    assert ours.current_a == pytest.approx(theirs.current_a, abs=1e-5)
    assert ours.temperature_c == pytest.approx(theirs.temperature_c, abs=0.01)
    assert trace.charge_ah.min() == pytest.approx(-4.7238, abs=2e-3)  # the discharge before it
    with pytest.raises(InputError, match="7 charges from empty"):
        read_excitation(path)


def test_measured_charges_are_used_whole_and_unchanged(shared_data):
    paths = [p for p in shared_data.glob("[lp]*/*.csv") if p.name != "index.csv"]
    assert len(paths) > 40
    for path in paths:
        trace, rows = read_excitation(path), np.loadtxt(path, delimiter=",", skiprows=1)
        assert np.array_equal(np.c_[trace.time_s, trace.current_a, trace.voltage_v], rows[:, :3])


@pytest.mark.parametrize("name", ["calce_cs2", "calce_k2_lfp", "nasa_b0005", "oxford_kokam"])
def test_the_charge_of_an_aged_cell_starts_where_its_source_says(shared_data, name):
    folder = shared_data / "aged" / name
    sheet = json.loads((folder / "datasheet.json").read_text())
    limits = SimpleNamespace(**{key: sheet[key] for key in ("min_voltage_v", "max_voltage_v")})
    cell = SimpleNamespace(nominal_capacity_ah=sheet["capacity_ah"], limits=limits)
    for path in folder.glob("*_cycle*.csv"):
        whole = read_trace(path)
        for first_s, last_s in [(-np.inf, np.inf), (whole.time_s[whole.current_a < -0.5][0], 900)]:
            part = whole.rows((whole.time_s >= first_s) & (whole.time_s <= last_s))
            trace = cut_excitation(part, ReadOptions(), cell)
            assert trace.excitation_start_s == whole.time_s[whole.time_s < 0][-1]
            assert trace.charge_ah.min() == pytest.approx(part.charge_ah.min(), abs=1e-4)
            assert trace.time_s[-1] == part.time_s[-1]


def test_measured_half_cells(shared_data):
    for path in (shared_data / "p45b_aged_tum" / "half_cells").iterdir():
        expected = np.loadtxt(path, delimiter=",", skiprows=1).T
        assert np.array_equal(read_half_cell(path), expected)
