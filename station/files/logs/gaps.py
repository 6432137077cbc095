"""Gaps in a log, where one row follows another far later than is usual around it.

A row's current counts for all the time since the row before, so a gap can make up any amount of
charge. The cycler's counter or the voltage tells what really happened. Whatever is changed or
left in doubt is noted.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from station.files.logs.columns import SCALES
from station.files.logs.table import LogTable
from station.traces.sensors import rest_current_a, typical_size
from station.traces.trace import Array, Trace

SHORTEST_GAP_S = 60.0
GAP_INTERVALS = 10
TREND_ROWS = 20
CLEAR_V = 0.05
RELAXATION_V = 0.4  # the most that a cell relaxes, unless it is recovering from a deep discharge
RECOVERED_V = 3.5
_LISTED = 10


class Gap(Enum):
    """What happened in a gap, as a note says it."""

    JUMP = (
        "The clock jumps before {}, and the voltage goes on as if it had not: that time was left "
        "out."
    )
    PAUSE = "The test was not running before {}: that time counts as a rest."
    UNRECORDED = (
        "Part of the test is missing before {}: the voltage moves further than the log explains. "
        "Charge cannot be counted across that, so use a part of the log on one side of it."
    )
    COUNTED = (
        "Rows are missing before {}: the current of the next row counts for all of that time. If "
        "the test was paused, split the file there."
    )


def without_gaps(
    table: LogTable, trace: Trace, step_s: Array | None
) -> tuple[Trace, Array | None, NDArray[np.intp]]:
    """The trace and its step time with the gaps mended, and each row's place in the table."""
    intervals_s, rest_a = trace.step_s, rest_current_a(trace.current_a)
    found: dict[Gap, list[str]] = {}
    closed_s, pauses, rested_s = np.zeros(len(trace)), [], []
    for row, usual_s in _gaps(intervals_s):
        gap_s, amperes = intervals_s[row], trace.current_a[row]
        if (gap := _judged(table, trace, step_s, row, usual_s, rest_a)) is None:
            continue
        charge = f", {abs(amperes) * gap_s / 3600:.3g} Ah" * (gap is Gap.COUNTED)
        found.setdefault(gap, []).append(f"line {table.lines[row]} ({gap_s:.0f} s{charge})")
        if gap is Gap.JUMP:
            closed_s[row] = gap_s - usual_s
        elif gap is not Gap.COUNTED and abs(amperes) > rest_a:
            pauses.append(row)
            rested_s.append(gap_s - usual_s / 2)
    for gap, places in found.items():
        more = f" and {len(places) - _LISTED} more" * (len(places) > _LISTED)
        table.notes.append(gap.value.format(", ".join(places[:_LISTED]) + more))
    rows = np.arange(len(trace))
    if not (pauses or closed_s.any()):
        return trace, step_s, rows
    # A pause ends with a row of its own, at rest.
    rows = np.insert(rows, pauses, np.array(pauses, dtype=np.intp) - 1)
    mended = replace(trace, time_s=trace.time_s - np.cumsum(closed_s)).rows(rows)
    added = np.array(pauses, dtype=np.intp) + np.arange(len(pauses))
    mended.time_s[added] += rested_s
    mended.current_a[added] = 0
    return mended, None, rows


def _gaps(intervals_s: Array) -> list[tuple[int, float]]:
    """Each row that ends a gap, and the usual interval around it."""
    rows = np.flatnonzero(intervals_s >= SHORTEST_GAP_S)
    if len(intervals_s) < TREND_ROWS:
        return []
    padded, near = np.pad(intervals_s, 5, "reflect"), rows[:, None] + np.arange(5)
    usual_s = np.maximum(np.median(padded[near], axis=1), np.median(padded[near + 6], axis=1))
    # Where sampling is irregular, a gap must also stand out from all but one of its neighbours.
    second_s = np.sort(np.hstack([padded[near], padded[near + 6]]))[:, -2]
    long = (intervals_s[rows] > np.maximum(GAP_INTERVALS * usual_s, 5 * second_s)) & (usual_s > 0)
    return list(zip(rows[long].tolist(), usual_s[long].tolist(), strict=True))


def _judged(
    table: LogTable, trace: Trace, step_s: Array | None, row: int, usual_s: float, rest_a: float
) -> Gap | None:
    """What happened before this row; None if the log accounts for the time."""
    (before_a, after_a), gap_s = (
        trace.current_a[row - 1 : row + 1],
        np.ptp(trace.time_s[row - 1 : row + 1]),
    )
    before_v, after_v = trace.voltage_v[row - 1 : row + 1]
    change_v = after_v - before_v
    most_v = max(RELAXATION_V, RECOVERED_V - before_v if change_v > 0 else 0)
    if abs(after_a) <= rest_a:
        rest = trace.rows(slice(max(row - 3, 0), row))
        rested_s = np.ptp(rest.time_s) * (np.abs(rest.current_a).max() <= rest_a)
        rate = np.ptp(rest.voltage_v) / rested_s if rested_s else np.inf
        relaxed_v = min(rate * gap_s, most_v)
        return Gap.UNRECORDED if abs(change_v) > 2 * CLEAR_V + relaxed_v else None
    if change_v * np.sign(after_a) < -most_v:
        return Gap.UNRECORDED
    if step_s is not None and abs(after_a - before_a) > rest_a and 0 <= step_s[row] <= 1.01 * gap_s:
        return None  # the file says when the step began
    counted = _counted_share(table, row, abs(after_a) * gap_s / 3600)
    if 0.8 < counted < 1.25:
        return None
    if abs(before_a) <= rest_a:
        return Gap.PAUSE
    slope, noise_v = _trend(trace, row, rest_a)
    stood_still = abs(slope) * gap_s > CLEAR_V and change_v / (slope * gap_s) < 0.1
    if stood_still and abs(change_v - slope * usual_s) < 0.002 + noise_v:
        return Gap.JUMP
    stood_still = stood_still and change_v / slope < 2 * usual_s
    return Gap.PAUSE if stood_still or counted < 0.1 else Gap.COUNTED


def _counted_share(table: LogTable, row: int, passed_ah: float) -> float:
    """The part of this charge by which the cycler's counter moves up to a row; NaN if unknown."""
    counter = table.columns.get("capacity")
    if not (counter and counter.unit):
        return np.nan
    counts = table.data["capacity"][row - 1 : row + 2 + TREND_ROWS]
    counting = np.ptp(counts[1:]) > 0  # one that counts only charge stands still in a discharge
    return float(
        abs(counts[1] - counts[0]) * SCALES[counter.unit] / passed_ah if counting else np.nan
    )


def _trend(trace: Trace, row: int, rest_a: float) -> tuple[float, float]:
    """The lesser of the voltage's slopes on both sides of a gap, or 0 if unclear, and its noise."""
    slopes, noise_v = [], 0.0
    for rows in (slice(max(row - TREND_ROWS, 0), row), slice(row, row + TREND_ROWS)):
        side = trace.rows(rows)
        side = side.rows(np.abs(side.current_a - trace.current_a[row]) <= rest_a)
        noise_v = max(noise_v, 2 * typical_size(np.diff(side.voltage_v, 2)))
        if len(side) < 4 or not np.ptp(side.time_s):
            return 0.0, noise_v
        moved_v = side.voltage_v[-1] - side.voltage_v[0]
        slopes.append(moved_v / np.ptp(side.time_s) * (abs(moved_v) > 0.002 + 2 * noise_v))
    return float(min(slopes, key=abs) if slopes[0] * slopes[1] > 0 else 0), noise_v
