"""Calibration on a simulated cell of another type than the template, and on a measured one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.measured_sets import MeasuredSet
from station import InputError, Trace
from station.calibration import Datasheet, half_cell_table
from station.cli.calibrate import _charges
from station.files import ReadOptions, write_bdf
from station.model import load_cell_type
from station.model.balance import Balance
from station.model.from_pybamm import import_pybamm
from station.model.grid import sampled_steps
from station.model.ocp import ocp_curve
from tests.station.files.logs import bdf_text, saved, toy_log
from tests.station.model.helpers import STEPS, command, empty, our_voltage
from tests.station.model.oracle import pybamm_voltage, rms_mv

TRUE = load_cell_type("Ai2020")  # a 2.28 Ah LCO pouch cell
X = np.linspace(0.001, 0.999, 800)
NEGATIVE_V, POSITIVE_V = (ocp_curve(side.ocp_v)(X) for side in (TRUE.negative, TRUE.positive))
CURVES = ("--negative", "negative.csv", "--positive", "positive.csv")


def dfn_trace(steps, every, thinner=1):
    pybamm = import_pybamm()
    values = pybamm.ParameterValues("Ai2020")
    values["Upper voltage cut-off [V]"] = 5.0
    values["Electrode width [m]"] *= thinner
    for side in ("Negative", "Positive"):
        values[f"{side} electrode thickness [m]"] /= thinner
    volts = np.r_[3.0, pybamm_voltage(pybamm.lithium_ion.DFN(), values, steps, empty(TRUE))]
    trace = Trace(*sampled_steps(steps, 1.0), volts).rows(slice(None, None, every))
    return trace.rows(trace.voltage_v <= 4.2)


@pytest.fixture(scope="module")
def slow():
    return dfn_trace([(0.2466, 35_800)], every=30)


def save_curve(name, capacity, volts):
    np.savetxt(name, np.c_[capacity, volts], delimiter=",", header="mAh,voltage", comments="")


@pytest.fixture
def calibrate(tmp_path, monkeypatch, capsys, slow):
    monkeypatch.chdir(tmp_path)
    write_bdf(slow, "slow.csv")
    save_curve("negative.csv", 4.1 * X, NEGATIVE_V)
    save_curve("positive.csv", 3.7 * X, POSITIVE_V[::-1])
    return lambda *options, charge="slow.csv": command(
        capsys, "calibrate", charge, *CURVES, "--out", "cell.yaml", *options
    )


def test_a_slow_charge_gives_the_electrodes_and_a_fast_one_the_dynamics(calibrate):
    write_bdf(dfn_trace([(a * 0.456, s) for a, s in [*STEPS, (5.0, 900)]], every=2), "fast.csv")
    unseen, missed_mv = dfn_trace([(2.28, 600)], every=1), []
    for options in ([], ["--fast", "fast.csv"]):
        ended = calibrate("--json", *options)
        (line,), cell = ended.lines, load_cell_type("cell.yaml")
        assert (ended.status, line["reliable"]) == (0, True)
        assert ("with --fast" in ended.err) == (not options)
        assert line["fits"][0]["residual_rms_v"] < 0.002
        assert line["capacity_ah"] == pytest.approx(Balance.new(TRUE).capacity_ah, rel=0.02)
        spanned_ah = np.ptp(cell.negative.ocp_v.x) * np.array(cell.electrode_capacities_ah)
        assert spanned_ah == pytest.approx(TRUE.electrode_capacities_ah, rel=0.03)
        model_v = our_voltage(cell, [(2.28, 600)], empty(cell), porous=True)
        missed_mv.append(rms_mv(model_v - unseen.voltage_v[1:]))
    assert missed_mv[1] < min(15, missed_mv[0] / 2)
    assert Path("cell.png").read_bytes().startswith(b"\x89PNG")


def test_a_fast_charge_tells_a_power_cell_from_an_energy_cell(calibrate):
    found = []
    for thinner in (1, 3):
        write_bdf(dfn_trace([(a * 0.456, s) for a, s in STEPS], 2, thinner), "fast.csv")
        assert calibrate("--fast", "fast.csv", "--out", f"{thinner}.yaml").status == 0
        found.append(load_cell_type(f"{thinner}.yaml"))
    energy, power = found
    assert power.positive.thickness_m < energy.positive.thickness_m / 1.4
    assert Balance.new(power).capacity_ah == pytest.approx(Balance.new(TRUE).capacity_ah, rel=0.03)


def test_the_data_sheet_and_the_template_go_into_the_cell_file(calibrate):
    sheet = ["--name", "Pouch $1", "--capacity", 2.28, "--min-voltage", 3.05, "--max-voltage", 4.15]
    ended = calibrate(*sheet, "--max-charge", 1.5, "--max-discharge", 4, "--cell", "Ai2020")
    cell = load_cell_type("cell.yaml")
    assert (ended.status, cell.name, cell.nominal_capacity_ah) == (0, "Pouch $1", 2.28)
    assert list(cell.limits.model_dump().values())[:4] == [3.05, 4.15, 1.5, 4]
    assert cell.separator == TRUE.separator
    assert "mV RMS to slow.csv" in ended.out


@pytest.mark.parametrize("scale", [0.002, 100])
def test_a_cell_of_any_size_is_calibrated(calibrate, slow, scale):
    write_bdf(replace(slow, current_a=slow.current_a * scale), "slow.csv")
    (line,) = calibrate("--json").lines
    assert line["capacity_ah"] == pytest.approx(Balance.new(TRUE).capacity_ah * scale, rel=0.02)


def test_the_charge_is_found_in_a_log_with_other_conventions(calibrate, slow):
    (plain,) = calibrate("--json").lines
    time_s = np.r_[slow.time_s, slow.time_s[1:] + slow.time_s[-1]]
    current_a = np.r_[-slow.current_a, slow.current_a[1:]]
    rows = np.c_[time_s / 3600, -1e3 * current_a, np.r_[slow.voltage_v[::-1], slow.voltage_v[1:]]]
    np.savetxt("log.csv", rows, delimiter=";", header="t;i;u", comments="")
    columns = ["--time-column", "t", "--current-column", "i", "--voltage-column", "u"]
    units = ["--time-unit", "h", "--current-unit", "mA", "--sign", "discharge-positive"]
    (line,) = calibrate(*columns, *units, "--json", charge="log.csv").lines
    assert line["capacity_ah"] == pytest.approx(plain["capacity_ah"], rel=0.01)


def test_only_the_chosen_charge_must_suit_the_capacity(tmp_path):
    cycle = [(-5, 3360), (0, 600), (2.5, 6720), (0, 600)]
    log = toy_log([*cycle, *cycle, *cycle], soc=0.935, period_s=60)
    log = log.rows((log.current_a >= 0) | (log.time_s < 20_000))  # the last discharge is missing
    path, first = saved(tmp_path, bdf_text(log)), ReadOptions(excitation=1)
    for given_ah, nominal_ah in ((5, 5), (None, 4.7)):
        _, _, sheet = _charges(path, [], first, load_cell_type(), Datasheet("x", given_ah))
        assert sheet.nominal_capacity_ah == nominal_ah


def test_curves_that_are_nearly_the_cells_are_adjusted_and_good_ones_are_kept(calibrate, slow):
    assert "adjusted" not in calibrate().out
    given = half_cell_table(X, NEGATIVE_V, "negative", "")
    assert load_cell_type("cell.yaml").negative.ocp_v.y == pytest.approx(given.y, abs=1e-5)
    save_curve("negative.csv", X, NEGATIVE_V + 0.07 * (1 - np.tanh((X - 0.12) / 0.02)) / 2)
    ended, cell = calibrate(), load_cell_type("cell.yaml")
    assert (ended.status, "adjusted" in ended.out) == (0, True)
    model_v = our_voltage(cell, [(0.2466, slow.time_s[-1])], empty(cell), True, period_s=30)
    assert rms_mv(model_v - slow.voltage_v[1:]) < 3


def test_a_model_holds_what_a_long_hold_charged(calibrate, slow):
    hold_s = np.arange(1, 200) * 240.0
    held = Trace(
        np.r_[slow.time_s, slow.time_s[-1] + hold_s],
        np.r_[slow.current_a, 0.2466 * np.exp(-hold_s / 16000)],
        np.r_[slow.voltage_v, np.full(len(hold_s), 4.2)],
    )
    write_bdf(held, "slow.csv")
    (line,) = calibrate("--json").lines
    assert line["capacity_ah"] > 0.95 * held.charge_ah[-1] > 1.2 * slow.charge_ah[-1]


def test_curves_of_another_chemistry_give_a_warning_and_status_3(calibrate):
    save_curve("positive.csv", X, ocp_curve(load_cell_type("Prada2013").positive.ocp_v)(X))
    ended = calibrate("--json")
    assert (ended.status, ended.lines[0]["reliable"]) == (3, False)
    assert "half-cell curves are of this cell" in ended.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--negative", "positive.csv"], "swapped"),
        (["--positive", "missing.csv"], "missing.csv"),
        (["--fast", "negative.csv"], "negative.csv"),
        (["--capacity", 0], "capacity"),
        (["--capacity", "nan"], "capacity"),
        (["--capacity", 2280], "not mAh"),
        (["--min-voltage", 4.3], "must be below"),
        (["--max-voltage", 4200], "between 1 and 5 V"),
        (["--max-voltage", 4.6], "--max-voltage"),
        (["--name", " "], "name"),
        (["--seconds", 600], "from empty to full"),
        (["--measured-capacity", 2400], "ampere hours"),
        (["--out", "slow.csv"], "also an input"),
        (["--out", "missing/cell.yaml"], "folder does not exist"),
    ],
)
def test_a_bad_request_is_refused_and_changes_no_file(calibrate, tmp_path, options, cause):
    Path("cell.yaml").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert calibrate(*options).refused(cause)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: replace(t, time_s=t.time_s / 30, current_a=t.current_a * 30), "too fast"),
        (lambda t: replace(t, current_a=-t.current_a, voltage_v=t.voltage_v[::-1]), "no charge"),
        (lambda t: t.rows(slice(len(t) // 3, None)), "from empty"),
    ],
    ids=["fast", "discharge", "half full"],
)
def test_what_is_not_a_whole_charge_is_refused(calibrate, slow, spoil, cause):
    write_bdf(spoil(slow), "slow.csv")
    assert calibrate().refused(cause)


@given(st.floats(1e-3, 1e4), st.booleans(), st.integers(0, 100))
def test_a_noisy_half_cell_curve_in_any_unit_and_direction_gives_the_same_table(unit, turn, seed):
    noisy_v = POSITIVE_V + np.random.default_rng(seed).normal(0, 5e-4, len(X))
    table = half_cell_table(unit * (1 - X if turn else X), noisy_v, "positive", "curve")
    clean = ocp_curve(half_cell_table(X, POSITIVE_V, "positive", "curve"))
    assert np.all(np.diff(table.y) <= 0)
    assert ocp_curve(table)(X[40:-40]) == pytest.approx(clean(X[40:-40]), abs=3e-3)


def test_a_half_cell_curve_with_both_sweeps_is_refused():
    with pytest.raises(InputError, match="not one curve"):
        half_cell_table(np.r_[X, X + 1e-4], np.r_[POSITIVE_V, POSITIVE_V + 0.05], "positive", "c")


def test_a_measured_p45b_is_followed_within_8_mv(shared_data, tmp_path, capsys):
    folder = shared_data / "p45b_aged_tum"
    negative, positive = sorted((folder / "half_cells").glob("*.csv"))
    options = ["--negative", negative, "--positive", positive, "--out", tmp_path / "c.yaml"]
    (line,) = command(capsys, "calibrate", folder / "p45b23_efc000.csv", *options, "--json").lines
    assert line["fits"][0]["residual_rms_v"] < 0.008
    assert line["capacity_ah"] == pytest.approx(4.47, rel=0.02)


def test_a_fast_charge_alone_gives_the_chemistry_and_the_measured_capacity(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_bdf(dfn_trace([(2.28, 3600)], every=10), "charge.csv")
    sheet = "--capacity", 2.28, "--min-voltage", 3, "--max-voltage", 4.2, "--out", "cell.yaml"
    ended = command(
        capsys, "calibrate", "charge.csv", *sheet, "--measured-capacity", 2.46, "--json"
    )
    (line,) = ended.lines
    assert (ended.status, line["positive"][:3], line["negative"][:8]) == (0, "LCO", "graphite")
    assert line["capacity_ah"] == pytest.approx(2.46, rel=1e-3)
    assert line["fits"][0]["residual_rms_v"] < 0.01
    assert line["positive"] in load_cell_type("cell.yaml").source


@pytest.mark.parametrize(("like", "window"), [("nca", (2.8, 4.1)), ("lfp", (2.5, 3.65))])
def test_a_data_sheet_alone_scales_a_like_type(tmp_path, capsys, like, window):
    sheet = "--capacity", 3.4, "--min-voltage", window[0], "--max-voltage", window[1]
    out = tmp_path / "mine.yaml"
    ended = command(capsys, "cell-type", "--like", like, *sheet, "--max-charge", 2, "--out", out)
    cell = load_cell_type(out)
    assert (ended.status, cell.name, "Warning" in ended.err) == (0, "mine", False)
    assert Balance.new(cell).capacity_ah == pytest.approx(3.4)
    assert list(cell.limits.model_dump().values())[:4] == [*window, 2, 3.4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--like", "nca"], "--capacity"),
        (["--capacity", 3400], "not mAh"),
        (["--capacity", "nan"], "capacity"),
        (["--capacity", 3.4, "--max-charge", 1700], "not mA"),
        (["--capacity", 3.4, "--max-voltage", 3.65], "choose another chemistry"),
        (["--like", "lfp", "--capacity", 3.4, "--max-voltage", 4.2], "choose another chemistry"),
    ],
)
def test_a_data_sheet_that_cannot_be_right_is_refused(capsys, options, cause):
    assert command(capsys, "cell-type", *options).refused(cause)


def test_a_measured_capacity_does_not_send_a_fit_with_half_cells_astray(shared_data, calibrate):
    folder = shared_data / "losses" / "dalhousie_nmc622"
    sides = [
        (f"--{side}", folder / "half_cells" / f"{side}.csv") for side in ("negative", "positive")
    ]
    sheet = "--capacity", 0.22, "--min-voltage", 3, "--max-voltage", 4.1
    options = *sheet, *sides[0], *sides[1], "--measured-capacity", 0.21649, "--json"
    (line,) = calibrate(*options, charge=folder / "c66824_cycle0003.csv").lines
    assert line["reliable"]
    assert line["fits"][0]["residual_rms_v"] < 0.01


def test_a_second_pass_that_goes_astray_is_dropped(shared_data):
    cell = MeasuredSet(shared_data / "aged" / "nasa_b0005").cell
    assert Balance.new(cell).capacity_ah == pytest.approx(1.85, rel=0.02)
