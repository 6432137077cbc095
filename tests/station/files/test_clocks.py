"""Clocks that stand still, jitter or start again, and voltages that no cell has."""

import datetime as dt

import numpy as np
import pytest

from station.errors import InputError
from station.files import ReadOptions, read_trace
from station.files.logs.traces import read_log
from station.traces.trace import Trace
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
    table,
)

pytestmark = pytest.mark.usefixtures("short_and_long")

ISO, ROW = dates("%Y-%m-%d %H:%M:%S"), np.arange(len(T))
DATED = BDF + ",Date Time"


def changed(values, rows, new):
    values = values.copy()
    values[rows] = new
    return values


def restarted(stamps=ISO):
    """The test was started again at line 52, with a second preamble and header."""
    rows = table(DATED, np.where(ROW < 50, T, T - T[49]), A, V, stamps).splitlines(keepends=True)
    return "".join([*rows[:51], "[Summary]\nCapacity (Ah): 5\nLimit,4.2,,\n", rows[0], *rows[51:]])


# Content, and what the note says.
MENDED = {
    "a clock of zeros": (table(DATED, T * 0, A, V, ISO), "taken from 'Date Time'"),
    "each step's length": (
        table("tStep,I/A,U/V,Timestamp", STEP / 6, A, V, ISO),
        "'tStep' stands still",
    ),
    "a stopped clock and a step clock": (
        table(BDF + ",Step Time / s", T * 0, A, V, STEP_S),
        "taken from 'Step Time / s'",
    ),
    "a clock that sticks and catches up": (
        table(DATED, changed(T, slice(40, 60), T[39]), A, V, ISO),
        "stands still in line 42",
    ),
    "a clock that sticks and carries on": (
        table(DATED, T - 20 * np.clip(ROW - 39, 0, 20), A, V, ISO),
        "stands still in line 42",
    ),
    "a restart": (restarted(), "starts again in line 56"),
    "a clock for each unnumbered step": (table(DATED, STEP_S, A, V, ISO), "line 32 and in 2 more"),
    "the time of day": (table("Time,I/A,U/V", dates("%X"), A, V), "24 hours"),
    "a duration of over a day": (table(BDF, clock((T + 85_000) % 86_400), A, V), "24 hours"),
}


@pytest.mark.parametrize("name", MENDED)
def test_mended_clocks(tmp_path, name):
    content, note = MENDED[name]
    log = read_log(saved(tmp_path, content))
    assert_is_the_log(log.trace)
    assert note in " ".join(log.notes)


@pytest.mark.parametrize(
    ("heading", "times", "extra"),
    [
        ("Test Time / s", T, 599.9985),
        ("Test Time / s", T, 0),
        ("Time / s", T, 0),
        ("Time / h", T / 3600, 599.5 / 3600),
        ("Step Time / s", STEP_S, 599.99),
        ("Time / s", STEP_S, 599.99),
    ],
)
def test_a_row_slightly_behind_or_at_zero_takes_the_time_before(tmp_path, heading, times, extra):
    rows = np.insert(ROW, 29, 29)
    steps = changed(STEP[rows], 30, 2 if times is not STEP_S else 1)
    text = table(
        f"{heading},I/A,U/V,Step", changed(times[rows], 30, extra), A[rows], V[rows], steps
    )
    log = read_log(saved(tmp_path, text))
    assert log.trace.time_s == pytest.approx(T[rows], abs=0.02)
    assert "line 32" in log.notes[0]


def test_the_time_between_two_starts_is_a_rest(tmp_path):
    later = [date + dt.timedelta(hours=5 * (row >= 50)) for row, date in enumerate(DATES)]
    log = read_log(saved(tmp_path, restarted(later)))
    assert log.trace.time_s[-1] == T[-1] + 5 * 3600
    assert log.trace.charge_ah[-1] == pytest.approx(LOG.charge_ah[-1] - 2.5 * 20 / 3600)
    assert "not running before line 56" in " ".join(log.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(BDF, T * 0, A, V), "never rises.*--time-column"),
        (table(BDF, T[::-1], A, V), "never rises"),
        (restarted(["x"] * len(T)), "line 56: time runs backwards.*second log"),
        (restarted([*ISO[:50], *ISO[:70]]), "line 56: time runs backwards"),
        (table(DATED, changed(T, 39, 700), A, V, ISO), "line 41: time runs backwards"),
        (table(DATED, changed(T, 39, 7000), A, V, ISO), "line 42: time runs backwards"),
        (table(BDF, changed(T, slice(40, 45), 800 - 0.6 * ROW[1:6]), A, V), "line 43: time runs"),
    ],
    ids=range(7),
)
def test_clocks_that_cannot_be_mended(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_trace(saved(tmp_path, content))


def test_a_stopped_clock_is_refused_whatever_the_options(tmp_path):
    path = saved(tmp_path, table(DATED, T * 0 + 1, A, V, ISO))
    with pytest.raises(InputError, match="never rises"):
        read_trace(path, ReadOptions(time_column="Test Time / s", time_unit="h"))


@pytest.mark.parametrize("seed", range(20))
def test_rows_with_impossible_voltages_are_left_out_and_their_charge_is_kept(tmp_path, seed):
    rng = np.random.default_rng(seed)
    first = int(rng.integers(1, 100))
    rows = slice(first, first + int(rng.integers(1, 19)))
    volts = changed(V, rows, [0, -V[rows], 1e-3, 9.99][seed % 4])
    log = read_log(saved(tmp_path, table(BDF, T, A, volts)))
    kept = volts == V
    assert np.array_equal(log.trace.voltage_v, V[kept])
    assert log.trace.charge_ah == pytest.approx(LOG.charge_ah[kept])
    assert f"line {first + 2} " in log.notes[0]


def test_a_lone_spike_is_left_out_unless_the_current_explains_it(tmp_path):
    volts = changed(V, 50, 2.2)
    assert len(read_trace(saved(tmp_path, table(BDF, T, A, volts)))) == len(T) - 1
    assert len(read_trace(saved(tmp_path, table(BDF, T, changed(A, 50, -40), volts)))) == len(T)


def test_a_half_cell_may_sink_below_zero(tmp_path):
    volts = np.append(3, np.linspace(1.2, -0.02, len(T) - 1))
    log = read_log(saved(tmp_path, bdf_text(Trace(T, -1e-3 * (ROW > 0), volts))))
    assert (len(log.trace), log.notes) == (len(T), ())
