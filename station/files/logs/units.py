"""A table's columns in seconds, amperes and volts, checked against each other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs import clocks
from station.files.logs.columns import SCALES, key_of
from station.files.logs.options import CHOICES, ReadOptions
from station.files.logs.table import LogTable
from station.files.logs.voltages import MAX_CELL_V
from station.traces.sensors import typical_size
from station.traces.trace import Array

MAX_CURRENT_A = 10_000.0
SURGE_A = 500.0
MAX_TIME_S = 1e10
COARSE_TICK_S = 5.0
EMPTY_V = 2.5
COUNTER_TOLERANCE = 0.1
_VAST = 1e15  # in any unit


def voltage_v(table: LogTable, options: ReadOptions) -> Array:
    """No cell is at a thousand volts, so such values are millivolts whatever the heading says."""
    column, raw = table.columns["voltage"], table.data["voltage"]
    unit, typical = options.voltage_unit or column.unit or "V", float(np.median(raw))
    if not options.voltage_unit:
        for smaller in ("mV", "uV"):
            if unit == "V" and 1 <= typical * SCALES[smaller] <= MAX_CELL_V:
                unit = smaller
                table.notes.append(
                    f"{shown(column.heading)} is about {typical:.0f}: read as {unit}."
                )
        if not 0.01 < typical * SCALES[unit] <= MAX_CELL_V:
            raise InputError(
                f"{table.name}: {shown(column.heading)} is about {typical:.4g} {unit}, which is "
                "not one cell's voltage. If it is not the log of a pack, check the column and the "
                "leads, or give --voltage-unit."
            )
    return _within(table, "voltage", raw * SCALES[unit], 2 * MAX_CELL_V)


def time_and_current(
    table: LogTable, role: str, options: ReadOptions
) -> tuple[Array, Array, Array | None]:
    """Total time, current with the file's sign, and any step time. `role` is the clock's."""
    _within(table, role, table.data[role], _VAST)
    mended = clocks.elapsed(table, role)
    elapsed, within_step = mended.total, mended.within_step
    clock, current = table.columns[role], _within(table, "current", table.data["current"], _VAST)
    if clock.unit == "clock":
        time_unit: str | None = "s"
        table.time_proved = True
    else:
        time_unit = options.time_unit or _by_wall_clock(table, role, elapsed)
    current_unit = options.current_unit or table.columns["current"].unit
    if not (options.time_unit or options.current_unit):
        time_unit, current_unit = _by_capacity(table, elapsed, time_unit, current_unit)
    time_unit = time_unit or _assume_seconds(table, role, elapsed)
    current_unit = current_unit or _assume_amperes(table)
    time_s, after_idling = clocks.joined_by_dates(table, role, mended, SCALES[time_unit])
    if time_s[0] > 1e8:  # a date
        time_s = np.round(time_s - time_s[0], 6)
    _check_resolution(table, role, time_s)
    if within_step is not None:
        step_s: Array | None = within_step * SCALES[time_unit]
    elif "step_time" in table.data and (np.abs(table.data["step_time"]) < _VAST).all():
        unit = table.columns["step_time"].unit
        step_s = (
            table.data["step_time"] * SCALES[unit if unit and unit != clock.unit else time_unit]
        )
    else:
        step_s = None
    if step_s is not None and clocks.never_restarts(table, step_s):
        step_s = None
    current_a = _within(table, "current", current * SCALES[current_unit], MAX_CURRENT_A)
    if (resumed := after_idling[current_a[after_idling] != 0]).size:
        current_a[resumed] = 0
        table.notes.append(
            f"The test was not running before line {table.lines[resumed[0]]}: that row's current "
            "was set to 0, so that the pause counts as a rest."
        )
    return _within(table, role, time_s, MAX_TIME_S), current_a, step_s


def check_pace(table: LogTable, time_s: Array, current_a: Array, volts: Array) -> None:
    """Refuse a charge that is faster than any cell's: its times are hours or minutes.

    A first charge does rise that fast, up to the voltage of an empty cell.
    """
    if table.time_proved:
        return
    first, last = _longest_run(np.where(current_a > 0.5 * np.abs(current_a).max(), 1.0, 0.0))
    first += (last - first) // 10
    rise_v, span_s = volts[last] - max(volts[first], EMPTY_V), time_s[last] - time_s[first]
    if last - first >= 20 and ((rise_v > 0.2 and span_s < 1) or (rise_v > 0.9 and span_s < 60)):
        raise table.error(
            first,
            f"a steady charge raises the voltage by {rise_v:.2f} V in {span_s:.2g} s, "
            "so the times are hardly in seconds. Give their unit with --time-unit.",
        )


def check_surges(table: LogTable, current_a: Array, volts: Array) -> None:
    """Refuse a vast current in a few rows that the voltage does not answer, such as 9999."""
    size_a = np.abs(current_a)
    if size_a.max() < SURGE_A:
        return
    surge = size_a > size_a.max() / 50
    row = int(np.argmax(surge))
    if surge.mean() < 0.1 and np.ptp(volts[max(row - 1, 0) : row + 2]) < 0.02:
        raise table.error(
            row,
            f"the current is {current_a[row]:g} A, and the voltage does not answer it. Correct or "
            "delete that row.",
        )


def _check_resolution(table: LogTable, role: str, time_s: Array) -> None:
    """Refuse a rounded clock: a spreadsheet drops a date's seconds when it saves a CSV."""
    steps_s = np.diff(time_s[:100_000])
    ticks_s = steps_s[steps_s > 0]
    if 0 < len(ticks_s) < 0.4 * len(steps_s) and ticks_s.min() >= COARSE_TICK_S:
        raise InputError(
            f"{table.name}: most rows have the time of the row before, because "
            f"{shown(table.columns[role].heading)} is rounded to {ticks_s.min():.3g} s. "
            "Use the cycler's own export, or choose a finer clock with --time-column."
        )


def _within(table: LogTable, role: str, values: Array, limit: float) -> Array:
    if values.max() > limit or values.min() < -limit:
        beyond = np.flatnonzero(np.abs(values) > limit)
        raise table.error(
            beyond[0],
            f"{shown(table.columns[role].heading)} is {table.data[role][beyond[0]]:g}, which is "
            "not a reading from a cell. Correct or delete that row.",
        )
    return values


def _near(ratio: float, target: float) -> bool:
    return 0.8 < ratio / target < 1.25


def _by_wall_clock(table: LogTable, role: str, elapsed: Array) -> str | None:
    """The unit that the heading gives, held against the date column if there is one."""
    column = table.columns[role]
    if role == "stamp" and not column.unit:
        scale = clocks.date_scale(elapsed[0])
        return next((unit for unit in CHOICES["time_unit"] if SCALES[unit] == scale), None)
    if role == "stamp" or not (seen := _wall_clock_unit(table, elapsed)):
        return column.unit
    if column.unit not in (None, seen):
        raise InputError(
            f"{table.name}: {shown(column.heading)} should be in {column.unit}, but it keeps pace "
            f"with {shown(table.columns['stamp'].heading)} only in {seen}. Say which with "
            "--time-unit."
        )
    if not column.unit:
        table.notes.append(f"{shown(column.heading)} has no unit: by the dates it is in {seen}.")
    table.time_proved = True
    return seen


def _wall_clock_unit(table: LogTable, elapsed: Array) -> str | None:
    """The unit in which most stretches of the log agree with its dates. Pauses spoil only a few."""
    rows = np.flatnonzero(np.isfinite(table.data.get("stamp", [])))
    if len(rows) < 2:
        return None
    dates = table.data["stamp"]
    scale = 1.0 if table.columns["stamp"].unit else clocks.date_scale(dates[rows[0]])
    for stretches in (20, 3, 1) if scale else ():
        ends = np.unique(rows[np.linspace(0, len(rows) - 1, stretches + 1).astype(int)])
        wall_s, own = np.diff(dates[ends]) * (scale or 1), np.diff(elapsed[ends])
        ratios = (wall_s / np.where(own > 0, own, np.nan))[wall_s >= 8]
        for unit in CHOICES["time_unit"]:
            if sum(_near(ratio, SCALES[unit]) for ratio in ratios) > 0.6 * len(own):
                return unit
    return None


def _by_capacity(
    table: LogTable, elapsed: Array, time_unit: str | None, current_unit: str | None
) -> tuple[str | None, str | None]:
    """Both units, held against the cycler's own count of charge if the file has one."""
    counter = table.columns.get("capacity")
    if not counter or not counter.unit:
        return time_unit, current_unit
    current = table.data["current"]
    first, last = _longest_run(
        np.sign(current) * np.cumsum(np.append(1, clocks.step_changes(table)))
    )
    counts = table.data["capacity"][first : last + 1]
    moves, intervals = np.nan_to_num(np.diff(counts)), np.diff(elapsed[first : last + 1])
    # Not where the counter starts again, nor across a gap.
    usual = (moves * np.sign(moves).sum() >= 0) & (intervals <= 100 * typical_size(intervals))
    usual &= np.isfinite(np.diff(counts))
    passed = abs(intervals[usual] @ current[first + 1 : last + 1][usual])
    if len(np.unique(counts[:100_000])) < 10 or not passed:
        return time_unit, current_unit
    counted_ah = abs(moves[usual].sum()) * SCALES[counter.unit]
    ratio = counted_ah * 3600 / passed
    fits = [
        (time, amperes)
        for time in CHOICES["time_unit"]
        for amperes in CHOICES["current_unit"]
        if _near(ratio, SCALES[time] * SCALES[amperes])
    ]
    allowed = [(t, a) for t, a in fits if time_unit in (None, t) and current_unit in (None, a)]
    if len(allowed) == 1:
        time_unit, current_unit = allowed[0]
    passed_ah = passed * SCALES[time_unit or "s"] * SCALES[current_unit or "A"] / 3600
    if abs(counted_ah / passed_ah - 1) < COUNTER_TOLERANCE:
        return time_unit, current_unit
    both = (
        f"From line {table.lines[first]} to {table.lines[last]}, {shown(counter.heading)} counts "
        f"{counted_ah:.4g} Ah, and the time and current give {passed_ah:.4g} Ah."
    )
    # With the time proved, a counter in its other unit is likelier than a current in a wrong one.
    other = "mAh" if counter.unit == "Ah" else "Ah"
    if (
        table.time_proved
        and current_unit
        and _near(counted_ah / passed_ah, SCALES[counter.unit] / SCALES[other])
    ):
        table.columns["capacity"] = replace(counter, unit=other)
        table.notes.append(
            f"{both} The counter was taken to be in {other}. If it is the current whose unit is "
            "wrong, give --current-unit."
        )
    elif not fits or len(allowed) == 1 or ("s", "A") in allowed:
        table.notes.append(f"{both} One is wrong: the current was used. Check the cycler's range.")
    else:
        readings = " or ".join(f"{time} and {amperes}" for time, amperes in fits)
        raise InputError(
            f"{table.name}: {both} Either they are in {readings}, or the counter is not in "
            f"{counter.unit}. Give their units with --time-unit and --current-unit."
        )
    return time_unit, current_unit


def _longest_run(labels: Array) -> tuple[int, int]:
    """The first and last row of the longest stretch of one label other than zero."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    lengths = np.diff(starts, append=len(labels)) * (labels[starts] != 0)
    best = int(np.argmax(lengths))
    return int(starts[best]), int(starts[best] + max(lengths[best] - 1, 0))


def _assume_seconds(table: LogTable, role: str, elapsed: Array) -> str:
    heading, steps = shown(table.columns[role].heading), np.diff(elapsed)
    typical = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    maccor = "rec" in map(key_of, table.headings)  # which gives minutes or seconds, as it is set
    if maccor or not 0.05 <= typical < 100:
        raise InputError(
            f"{table.name}: {heading} has no unit, and its rows are {typical:.3g} apart. "
            "Give the unit with --time-unit."
        )
    table.notes.append(f"{heading} has no unit: read as seconds. If not, give --time-unit.")
    return "s"


def _assume_amperes(table: LogTable) -> str:
    heading, peak = shown(table.columns["current"].heading), np.abs(table.data["current"]).max()
    if peak >= 100:
        raise InputError(
            f"{table.name}: {heading} has no unit and reaches {peak:g}, which may be A or mA. "
            "Give the unit with --current-unit."
        )
    table.notes.append(f"{heading} has no unit: read as amperes. If not, give --current-unit.")
    return "A"
