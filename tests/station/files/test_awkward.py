"""Logs of several cells or electrodes, with gaps, with noise, and from hobby chargers."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pytest

from station.errors import InputError
from station.files import ReadOptions
from station.files.logs.traces import read_log
from tests.station.files.logs import (
    BDF,
    CELSIUS,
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

ROW = np.arange(len(T))
ANODE = np.round(0.3 - T / 20_000, 4)


def read(folder, content, **options):
    log = read_log(saved(folder, content), ReadOptions(**options))
    return log.trace, " ".join(log.notes)


def local(first, shift_h, row=50):
    """Dates whose clock is set forward or back just before `row`, which would be at `first`."""
    start = dt.datetime.fromisoformat(first) - dt.timedelta(seconds=T[row] - 5)
    return [start + dt.timedelta(seconds=T[i], hours=shift_h * (i >= row)) for i in range(len(T))]


def serial_days(stamps):
    return [(stamp - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1) for stamp in stamps]


def icharger(cells=(0, 0), channel=1):
    balance = ";".join(map(str, [*cells, 0, 0, 0, 0]))
    return [
        f"${channel};{1 + (a < 0)};{t * 1000:.0f};1;0;{a * 100:.0f};24000;{v * 1000:.0f};"
        f"{ah * 1000:.0f};350;{c * 10:.0f};{balance};30"
        for t, a, v, ah, c in zip(T, A, V, LOG.charge_ah, CELSIUS, strict=True)
    ]


POWERLAB = "DateTime,SupplyVolts,SupplyAmps,AvgAmps,PackVolts,Cell1Volts,Cell2Volts"
SUPPLY = dates("%d/%m/%Y %X"), T * 0 + 15, A / 4, A, V + 0.03, V

# Content, and what a note says; nothing for no note at all.
READ = {
    "three electrodes": (table("time/s,Ewe/V,Ece/V,I/mA", T, V + ANODE, ANODE, A * 1e3), "minus"),
    "the negative as working electrode": (
        table("time/s,<Ewe>/V,<Ece>/V,I/mA", T, ANODE, V + ANODE, -A * 1e3),
        "'<Ece>/V' minus",
    ),
    "their difference": (table("t/s,Ewe/V,Ece/V,Ewe-Ece/V,I/A", T, V + ANODE, ANODE, V, A), "Not"),
    "no third electrode": (table("t/s,Ewe/V,Ece/V,I/A", T, V, V * 0, A), ""),
    "microfarads": (table("t/s,U/V,I/A,Cs/µF,Capacitance charge/\ufffdF", T, V, A, V, V), ""),
    "microvolts": (table("time (s),current_now,voltage_now", T, A * 1e6, V * 1e6), ""),
    "microvolts with no unit": (table("t/s,I/A,voltage", T, A, V * 1e6), "read as uV"),
    "powerlab": (table(POWERLAB, *SUPPLY, V * 0), ""),
    "one channel": (table(BDF + ",Channel", T, A, V, ["A7"] + [""] * (len(T) - 1)), ""),
    "tests in turn": (table(BDF + ",Test_ID", T, A, V, STEP), "read as one cell's"),
    "spring": (table("Date,I/A,U/V", local("2025-03-09 02:00", 1), A, V), "summer time in line 52"),
    "autumn": (table("Time,I/A,U/V", local("2025-10-26 03:00", -1), A, V), "summer time"),
    "autumn in a rest": (table("Date,I/A,U/V", local("2025-11-02 02:00", -1, 9), A, V), "summer"),
    "autumn in days": (
        table("Date,I/A,U/V", serial_days(local("2025-04-06 03:00", -1)), A, V),
        "summer time",
    ),
    "a jump": (table(BDF, T + 86_400 * (ROW >= 50), A, V), "jumps before line 52"),
    "a jump in a discharge": (table(BDF, T + 3600 * (ROW >= 95), A, V), "jumps before line 97"),
    "twice the counter": (table(BDF + ",Amp-hr", T, A, V, LOG.charge_ah / 2), "0.3056 Ah.*0.6111"),
    "a counter that starts again": (table(BDF + ",Amp-hr", T, A, V, LOG.charge_ah % 0.2), ""),
    "Ah under mAh": (
        table("Total Time,I/A,U/V,Capacity(mAh)", clock(T), A, V, LOG.charge_ah),
        "counter was taken to be in Ah",
    ),
    "rows above the header": ("1,0,3.6\n" * 12 + bdf_text(LOG), "12 lines of numbers above"),
}


@pytest.mark.parametrize("name", READ)
@pytest.mark.usefixtures("short_and_long")
def test_read(tmp_path, name):
    content, note = READ[name]
    trace, notes = read(tmp_path, content)
    assert_is_the_log(trace)
    assert re.search(note, notes) if note else not notes
    assert trace.temperature_c is None


def two_cells(heading, names):
    both = np.c_[V, V + 0.2].ravel()
    return table(f"{BDF},{heading}", T.repeat(2), A.repeat(2), both, names * len(T))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (two_cells("Test_ID", [1, 2]), "'Test_ID' is '1', '2'.*--only", {"only": "test id=1"}),
        (two_cells("Holder", ["a", "b"]), "as if 2 cells took turns", {"only": "Holder=a"}),
        (
            table(BDF + ",Cell", [*T, *T + 2400], [*A, *A], [*V, *V], ["x"] * 120 + ["007"] * 120),
            "'Cell' is 'x', '007'",
            {"only": "Cell=007"},
        ),
        (table(POWERLAB, *SUPPLY, V), "log of a pack", {"voltage_column": "Cell2Volts"}),
        ("\n".join(icharger((3700, 3700))), "line 1: this is the log of a pack of 2", None),
        ("$1;1;;12000;4190;7;0;0;0;0;0;0;328;0;6;40\n" * 30, "records with no headings", None),
        (
            table("Date,I/A,U/V", local("2025-07-01 15:00", -1), A, V),
            "from 2025-07-01 14:59:45 to 2025-07-01 14:00:05",
            None,
        ),
        (bytes(2000) + np.random.default_rng(0).bytes(9000), "binary file.*as text", None),
    ],
    ids=range(8),
)
@pytest.mark.usefixtures("short_and_long")
def test_refused(tmp_path, content, message, options):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    if options:
        assert_is_the_log(read(tmp_path, content, **options)[0])


@pytest.mark.parametrize(
    ("only", "message"), [("Test_ID=3", "It has '1', '2'"), ("Slot=1", "no column"), ("1", "Write")]
)
def test_a_wrong_choice_of_rows(tmp_path, only, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, two_cells("Test_ID", [1, 2]), only=only)


def test_an_icharger(tmp_path):
    lines = ["@Model:308DUO; Fireware:V2.00\0", *icharger(), *icharger(channel=2), "$2;1;99"]
    lines.insert(40, "$1;128;780000;500;0;0;0;0;0;0;0;30")
    trace, notes = read(tmp_path, "\r\n".join(lines), only="Channel=2")
    assert (trace.time_s.tolist(), trace.current_a.tolist()) == (T.tolist(), A.tolist())
    assert trace.voltage_v == pytest.approx(V, abs=6e-4)
    assert trace.temperature_c == pytest.approx(CELSIUS, abs=0.06)
    assert "Left out line 243 and those like it, 1 in all" in notes


@pytest.mark.parametrize(("shift_s", "rows", "note"), [(0, 120, "Joined"), (-900, 70, "left out")])
def test_a_sheet_with_no_header(tmp_path, shift_s, rows, note):
    book = openpyxl.Workbook()
    book.active.append(BDF.split(","))
    more = book.create_sheet("More")
    for row in ROW:
        (book.active if row < 70 else more).append([T[row] + shift_s * (row >= 70), A[row], V[row]])
    book.save(tmp_path / "a.xlsx")
    log = read_log(tmp_path / "a.xlsx")
    assert log.trace.time_s.tolist() == T[:rows].tolist()
    assert note in log.notes[0] and "More" in log.notes[0]


def test_rows_that_are_missing_keep_their_charge_and_a_pause_has_none(tmp_path):
    log = toy_log([(0, 100), (2, 3000), (0, 1000), (2, 1000)], soc=0.2, period_s=5)
    for (first_s, last_s), note in {
        (1000, 2000): "Rows are missing before line 202 (1000 s, 0.556 Ah)",
        (3100, 4105): "not running before line 622",
        (3200, 4105): "not running before line 642",
        (3200, 4000): "",
    }.items():
        kept = log.rows((log.time_s <= first_s) | (log.time_s >= last_s))
        trace, notes = read(tmp_path, bdf_text(kept))
        assert note in notes if note else not notes
        assert trace.charge_ah[-1] == pytest.approx(log.charge_ah[-1], abs=0.002)
        assert trace.time_s[-1] == log.time_s[-1]


def test_a_gap_that_the_counter_accounts_for_needs_no_note(tmp_path):
    kept = (ROW < 40) | (ROW > 60)
    assert not read(tmp_path, table(BDF + ",Amp-hr", *np.c_[T, A, V, LOG.charge_ah][kept].T))[1]


@pytest.mark.parametrize("rest_s", [0, 600])
def test_a_discharge_that_was_not_recorded_is_named(tmp_path, rest_s):
    steps = [(0, 600), (5, 3000), (0, 600), (-5, 3000), *[(0, 600)] * bool(rest_s), (5, 3000)]
    log = toy_log(steps, period_s=20)
    trace, notes = read(tmp_path, bdf_text(log.rows(log.current_a >= 0)))
    assert "Part of the test is missing before line 212" in notes
    assert trace.charge_ah[-1] == pytest.approx(2 * 5 * 3000 / 3600, abs=0.02)


@pytest.mark.parametrize("seed", range(60))
def test_noise_glitches_and_dips_never_turn_a_steady_current(tmp_path, seed):
    rng, sign = np.random.default_rng(seed), (1, -1)[seed % 2]
    steps = [(0, 100), (2.5, rng.integers(300, 2500)), (2.2, 50), (2.5, 2000)]
    log = toy_log([(sign * a, s) for a, s in steps], soc=0.5 - 0.35 * sign, period_s=5)
    volts = log.voltage_v + rng.uniform(-1, 1, len(log)) * (0, 0.01, 0.05)[seed % 3]
    for row in rng.integers(30, len(log), 3):
        volts[row:] += rng.uniform(-0.025, 0.025)
    text = table(BDF, log.time_s, np.abs(log.current_a), volts.round(rng.integers(2, 4)))
    assert np.array_equal(read(tmp_path, text)[0].current_a, log.current_a)


def test_what_the_file_proves_is_not_overruled(tmp_path):
    volts = np.where(STEP == 3, 2 * V[74] - V, V)  # as if the discharge were a charge
    typed = table(BDF + ",State", T, A, volts, states("R", "C", "D", "R"))
    assert np.array_equal(read(tmp_path, typed)[0].current_a, A)
    fast = np.arange(100) / 2, np.ones(100), np.linspace(2.6, 4.2, 100)
    with pytest.raises(InputError, match="hardly in seconds"):
        read(tmp_path, table(BDF, *fast))
    assert read(tmp_path, table(BDF + ",Unix Time / s", *fast, fast[0] + 1.7e9))[0].time_s[-1] < 50


def test_a_step_time_that_never_starts_again_is_dropped(tmp_path):
    for heading, times in (("Test Time / s,Step Time / s", (T, T)), ("Step Time / s", (T,))):
        log = read_log(saved(tmp_path, table(f"{heading},I/A,U/V,Step", *times, A, V, STEP)))
        assert_is_the_log(log.trace)
        assert log.step_time_s is None
    text = table(BDF + ",Step Time / s,Step", T, A, V, STEP_S, STEP)
    assert np.array_equal(read_log(saved(tmp_path, text)).step_time_s, STEP_S)
