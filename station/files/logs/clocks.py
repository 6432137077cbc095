"""A log's clock as a time that only rises, where it stands still, jitters or starts again."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs.columns import CLOCKS, SCALES, key_of
from station.files.logs.options import ReadOptions
from station.files.logs.table import LogTable
from station.traces.sensors import typical_size
from station.traces.trace import Array

JITTER_S = (0.02, 1.0)  # half the usual sampling interval, kept within these
DATE_TICK_S = 2.0  # how far two dates in whole seconds may be from the clock
STILL_SHARE = 0.2
STALL_ROWS = 10
_DAY_S = 86400.0
_SPREADSHEET_EPOCH_S = 25_569 * _DAY_S  # before 1970

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Elapsed:
    """Total time in the file's unit, and the clock itself if it starts again at each step.

    No time is yet counted up to the rows in `restarts` and `stalls`: only the dates can give it.
    """

    total: Array
    within_step: Array | None
    restarts: NDArray[np.intp]
    stalls: NDArray[np.intp]


def choose_clock(table: LogTable, options: ReadOptions) -> str:
    """The role of the first clock that moves. A step time that does not is dropped."""
    role = first = next(role for role in CLOCKS if role in table.data)
    rows, moves = len(table.lines), _moves(table.data[first])
    if moves < STILL_SHARE * (rows - 1) and not options.time_column:
        for other in CLOCKS[CLOCKS.index(first) + 1 :]:
            readings = table.all_dates() if other == "stamp" else table.data.get(other)
            if (
                readings is not None
                and np.isfinite(readings).all()
                and _moves(readings) > 2 * moves
            ):
                role, table.data[other] = other, readings
                table.notes.append(
                    f"{shown(table.columns[first].heading)} stands still: the time was taken from "
                    f"{shown(table.columns[other].heading)}."
                )
                break
    moves = _moves(table.data[role])
    if rows > 1 and not moves:
        raise InputError(
            f"{table.name}: {shown(table.columns[role].heading)} never rises, so it is not the "
            "log's clock. Name the clock with --time-column."
        )
    if "step_time" in table.data and _moves(table.data["step_time"]) < STILL_SHARE * moves:
        del table.data["step_time"]
    return role


def _moves(readings: Array) -> int:
    return int(np.count_nonzero(readings[1:] > readings[:-1]))


def step_changes(table: LogTable) -> Mask:
    """For each row after the first, whether the file says that a new step began."""
    changed = np.zeros(len(table.lines) - 1, dtype=bool)
    for role in {"step", "state"} & set(table.data):
        changed |= np.abs(np.diff(table.data[role])) > 0
    if "step_time" in table.data:
        changed |= np.diff(table.data["step_time"]) < 0
    return changed


def never_restarts(table: LogTable, step_time: Array) -> bool:
    """Whether a so-called step time runs on through the steps, and so is the total time."""
    steps = np.diff(step_time)
    return bool(
        (steps >= 0).all() and (step_time[:-1] > steps.max(initial=0))[step_changes(table)].any()
    )


def elapsed(table: LogTable, role: str) -> Elapsed:
    """The clock's readings made to rise throughout. What was mended is added to the notes."""
    _without_summer_time(table, role)
    raw, none = table.data[role], np.array([], dtype=np.intp)
    if not (np.diff(raw) < -1e-6).any():
        within_step = raw if role == "step_time" else None
        return Elapsed(np.maximum.accumulate(raw), within_step, none, _stalls(raw))
    column, steps = table.columns[role], np.diff(raw)
    usual = typical_size(steps[steps > 0])
    least, most = (seconds / SCALES[column.unit or "s"] for seconds in JITTER_S)
    jitter = min(max(usual / 2, least if column.unit else 0), most)
    is_total = any(word in key_of(column.heading) for word in ("test", "total"))
    if role != "step_time":
        raw = _without_stray_zeros(table, role, jitter, 0 if is_total else 1.5 * usual)
    steps = np.diff(raw)
    back, far_back = steps < -1e-6, steps < -jitter
    new_step = step_changes(table) | (back & table.nested & (np.diff(table.lines) > 1))
    by_step = role == "step_time" or (
        not is_total
        and new_step.any()
        and np.median(raw[1:][new_step]) < 0.5 * np.median(raw[:-1][new_step])
        and not (far_back & ~new_step).any()
    )
    if by_step:
        # A step can also begin later than a brief one before it ended.
        began = (new_step & (raw[1:] <= 1.01 * steps.max())) | far_back
        began |= back & (raw[1:] < raw[:-1] / 2)
        offsets, restarts = np.where(began, raw[:-1], 0), none
    else:
        wrapped = (column.unit == "clock") & (raw[:-1] < _DAY_S) & (steps + _DAY_S < 10 * usual)
        _note(table, role, wrapped, "passes 24 hours and starts again", "a day was added")
        began, offsets = far_back, np.where(wrapped, _DAY_S, -steps * far_back)
        restarts = np.flatnonzero(far_back & ~wrapped) + 1
    total = np.round(raw + np.append(0, np.cumsum(offsets)), 9)
    rising = np.maximum.accumulate(total)
    if (drift := np.flatnonzero(rising - total > jitter + 1e-6)).size:
        raise _backwards(table, role, int(drift[0]))
    _note(table, role, back & ~began, "goes back slightly", "the time before was kept")
    return Elapsed(rising, raw if by_step else None, restarts, _stalls(raw))


def _unix_s(table: LogTable, role: str) -> Array | None:
    """The clock's readings as Unix times, if they are dates."""
    raw, unit = table.data[role], table.columns[role].unit
    scale = date_scale(raw[0]) if role == "stamp" or raw[0] > 1e8 else None
    if scale is None or (unit and SCALES[unit] != scale) or date_scale(raw.max()) != scale:
        return None
    return raw * scale - _SPREADSHEET_EPOCH_S * (scale == _DAY_S)


def _date(unix_s: float) -> dt.datetime:
    return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round(unix_s))


def _without_summer_time(table: LogTable, role: str) -> None:
    """Local dates skip or repeat an hour, at a full hour of a night in spring or autumn."""
    if (unix_s := _unix_s(table, role)) is None or unix_s.min() < 0:
        return
    steps_s = np.diff(unix_s)
    shifts_s = np.zeros(len(steps_s))
    for at in np.flatnonzero((np.abs(steps_s) > 2400) & (np.abs(steps_s) < 4800)).tolist():
        around_s = np.abs(np.delete(steps_s[max(at - 2, 0) : at + 3], min(at, 2)))
        usual_s = around_s.max(initial=0) + DATE_TICK_S
        shift_s, after = np.sign(steps_s[at]) * 3600, _date(unix_s[at + 1])
        at_night = after.month in (3, 4, 9, 10, 11) and (after.hour + 1) % 24 <= 5
        on_the_hour = 60 * after.minute + after.second <= usual_s
        if at_night and on_the_hour and -1 <= steps_s[at] - shift_s <= usual_s < 1200:
            shifts_s[at] = shift_s
    _note(table, role, shifts_s != 0, "moves by an hour for summer time", "that was undone")
    scale = date_scale(table.data[role][0]) or 1
    table.data[role] = table.data[role] - np.append(0, np.cumsum(shifts_s)) / scale


def _without_stray_zeros(table: LogTable, role: str, jitter: float, least: float) -> Array:
    """Some exports write a time of 0 in a step's first row, and then carry on as before."""
    raw = table.data[role]
    stray = (raw == 0) & (np.maximum.accumulate(raw) > 0)
    kept = raw[~stray]
    after = raw[1:][stray[:-1] & ~stray[1:]]
    if not after.size or (np.diff(kept) < -jitter).any() or after.min() <= least:
        return raw
    _note(table, role, stray[1:], "is 0 between later times", "the time before was kept")
    return np.asarray(raw[np.maximum.accumulate(np.arange(len(raw)) * ~stray)])


def _stalls(raw: Array) -> NDArray[np.intp]:
    """Rows that repeat the time before, far more often in a row than is usual in this log."""
    still = raw[1:] == raw[:-1]
    if np.count_nonzero(still) < STALL_ROWS:
        return np.array([], dtype=np.intp)
    lengths = np.diff(np.flatnonzero(np.append(True, ~still)), append=len(raw))
    long = np.repeat(lengths > STALL_ROWS * np.median(lengths), lengths)
    return np.flatnonzero(long[1:] & still) + 1


def joined_by_dates(
    table: LogTable, role: str, clock: Elapsed, scale: float
) -> tuple[Array, NDArray[np.intp]]:
    """The time in seconds, and the rows that follow a time when the test was not running."""
    time_s, restarts, stalls = clock.total * scale, clock.restarts, clock.stalls
    if not (restarts.size or stalls.size):
        return time_s, restarts
    dates = None if role == "stamp" else table.all_dates()
    dated_s = np.full(len(time_s), np.nan)
    if dates is not None:
        unit_s = 1.0 if table.columns["stamp"].unit else date_scale(dates[0]) or np.nan
        dated_s[1:] = np.diff(dates) * unit_s
    # A single wrong time also leaps forward, next to where it goes back. A restart does not.
    leaps = np.append(np.diff(time_s, prepend=time_s[0]) > dated_s + DATE_TICK_S, False)
    unexplained = ~(dated_s[restarts] >= 0) | leaps[restarts - 1] | leaps[restarts + 1]
    if unexplained.any():
        raise _backwards(table, role, int(restarts[np.argmax(unexplained)]))
    added_s = np.zeros(len(time_s))
    own_s = table.data[role][restarts] * scale
    agrees = np.abs(dated_s[restarts] - own_s) < DATE_TICK_S
    added_s[restarts] = np.where(agrees, own_s, dated_s[restarts])
    _note(table, role, restarts - 1, "starts again", "the parts were joined by their dates")
    if not np.isfinite(dated_s[stalls]).all():
        _note(table, role, stalls - 1, "stands still", "no time is counted for those rows")
    elif (dated_s[stalls] > 0).sum() > len(stalls) / 2:
        # The row after a stall may make up for it, so it goes by its date too.
        rows = np.union1d(stalls, stalls[stalls < len(time_s) - 1] + 1)
        added_s[rows] = np.fmax(dated_s[rows], 0) - (time_s[rows] - time_s[rows - 1])
        _note(table, role, stalls - 1, "stands still", "the time was taken from the dates")
    longest_s = np.diff(time_s).max() + DATE_TICK_S
    idle = restarts[~agrees & (dated_s[restarts] > longest_s)]
    return np.maximum.accumulate(time_s + np.cumsum(added_s)), idle


def date_scale(value: float) -> float | None:
    """Seconds per unit of a date given as a number: a spreadsheet's days, or Unix s or ms."""
    ranges = ((2e4, 8e4, _DAY_S), (1e8, 1e10, 1.0), (1e11, 1e13, 1e-3))
    return next((scale for low, high, scale in ranges if low < value < high), None)


def _note(table: LogTable, role: str, which: np.ndarray, fault: str, remedy: str) -> None:
    """Note a fault of the clock in some of the rows after the first."""
    if (lines := table.lines[1:][which]).size:
        more = f" and in {len(lines) - 1} more" * (len(lines) > 1)
        heading = shown(table.columns[role].heading)
        table.notes.append(f"{heading} {fault} in line {lines[0]}{more}: {remedy}.")


def _backwards(table: LogTable, role: str, row: int) -> InputError:
    before, after = (f"{reading:.10g}" for reading in table.data[role][row - 1 : row + 1])
    if (unix_s := _unix_s(table, role)) is not None and unix_s.min() >= 0:
        before, after = (str(_date(seconds)) for seconds in unix_s[row - 1 : row + 1])
    return table.error(
        row,
        f"time runs backwards, from {before} to {after} in "
        f"{shown(table.columns[role].heading)}. If a second log starts there, split the file. "
        "Otherwise put the rows in order, or choose the total test time with --time-column.",
    )
