"""The few voltages of a test that are learned from."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from pydantic import Field

from protocols.userfiles.userfile import UserModel
from station.learning.from_empty import EMPTIED_V, FromEmpty
from station.model import CellType
from station.traces.trace import Array

FIRST_CHARGE, MOST_CHARGE = 0.125, 0.5  # of the nominal capacity: a short test's, and any test's
SPANS = 12  # in a short test; a longer one adds spans that are longer
DEPTHS = (0.02, 0.05, 0.1, 0.17)  # of the nominal capacity, before the end of the discharge
JUMP_S = 1.0  # soon enough to show the contacts more than the electrodes
SAME_RATE = 0.05
SETTLED = 0.09  # how much must be discharged before its voltage no longer depends on the arrival


class Point(UserModel):
    """A voltage under `c_rate`: its mean over a span of the test's time, in seconds.

    Or, with `before_empty`, its value that share of the capacity before the discharge ended. Or,
    with `jump_s`, its rise that long after the test's current began, `c_rate` being the step.
    """

    c_rate: float
    span_s: tuple[float, float] | None = None
    before_empty: float | None = Field(default=None, gt=0)
    jump_s: float | None = Field(default=None, gt=0)


def choose_points(tests: Sequence[FromEmpty], cell: CellType) -> list[Point]:
    """Points that all these tests reach. No span crosses a step of the current."""
    model = sorted(tests, key=lambda test: test.duration_s)[len(tests) // 2]
    (times_s, c_rates, _, steps), nominal_ah = model.rows(), cell.nominal_capacity_ah
    reach_s = min(_reach_s(test.rows()[0]) for test in tests)
    end_s = min(reach_s, model.time_at(MOST_CHARGE * nominal_ah))
    short_s = min(model.time_at(FIRST_CHARGE * nominal_ah) * 1.3, end_s)
    gaps_s = short_s / SPANS * 1.12 ** np.maximum(np.arange(-SPANS, 4 * SPANS), 0)
    edges_s = np.append(0, np.cumsum(gaps_s))
    points = []
    for step in np.unique(steps):
        time_s, c_rate = times_s[steps == step], c_rates[steps == step]
        first_s, last_s = max(time_s[0], gaps_s[0] / 5), min(time_s[-1], end_s)
        if last_s - first_s < gaps_s[0] / 3:
            continue
        ends = np.interp([first_s, last_s], edges_s, np.arange(len(edges_s)))
        marks = np.linspace(ends[0], ends[1], max(round(ends[1] - ends[0]), 1) + 1)
        points += [
            Point(c_rate=round(float(np.median(c_rate)), 4), span_s=(round(a, 1), round(b, 1)))
            for a, b in pairwise(np.interp(marks, np.arange(len(edges_s)), edges_s).tolist())
        ]
    if (jump := _jump(model, cell, JUMP_S)) is not None:
        points.append(Point(c_rate=round(jump[0], 4), jump_s=JUMP_S))
    if (discharge := _discharge(model, cell)) is not None:
        points += [Point(c_rate=round(discharge[0], 4), before_empty=depth) for depth in DEPTHS]
    return points


def voltages(points: Sequence[Point], one: FromEmpty, cell: CellType) -> Array:
    """The voltage at each point. It is NaN where the log does not show it under that current."""
    rows, discharge = one.rows(), _discharge(one, cell)
    found = np.full(len(points), np.nan)
    for number, point in enumerate(points):
        if point.span_s is not None:
            found[number] = _mean_v(rows, point.span_s, point.c_rate)
        elif point.jump_s and (jump := _jump(one, cell, point.jump_s)):
            found[number] = jump[1] if _alike(jump[0], point.c_rate) else np.nan
        elif discharge and point.before_empty and _alike(discharge[0], point.c_rate):
            _, depth, volts = discharge
            if point.before_empty + SETTLED <= depth[-1]:
                found[number] = np.interp(point.before_empty, depth, volts)
    return found


def strays(points: Sequence[Point], found_v: Array, duration_s: float) -> bool:
    """Whether a log with these `voltages` has another current at a time that it reaches."""
    spans = [(p.span_s[1], v) for p, v in zip(points, found_v, strict=True) if p.span_s]
    return any(np.isnan(v) for end_s, v in spans if end_s <= 0.98 * duration_s)


def arrived_empty(one: FromEmpty, cell: CellType) -> bool:
    """Whether the cell had so little to discharge that its voltages are not like other cells'."""
    return one.arrival_soc(cell) < SETTLED / 2


def _alike(c_rate: float, wanted: float) -> bool:
    return abs(c_rate - wanted) <= SAME_RATE * max(abs(wanted), 0.1)


def _reach_s(time_s: Array) -> float:
    """A log says much of the time up to where its next row would have come."""
    return float(time_s[-1] + max(np.diff(time_s[-3:]).max(initial=0), 0.01 * time_s[-1]))


def _mean_v(rows: tuple[Array, ...], span_s: tuple[float, float], c_rate: float) -> float:
    if span_s[1] > _reach_s(rows[0]) + 0.1:
        return np.nan
    middle = min(int(np.searchsorted(rows[0], np.mean(span_s))), len(rows[0]) - 1)
    time_s, c_rates, volts, _ = (each[rows[-1] == rows[-1][middle]] for each in rows)
    if not _alike(float(np.median(c_rates)), c_rate):
        return np.nan
    at_s = np.linspace(*span_s, 41)
    last = slice(-max(int(np.sum(time_s > span_s[0])), 2), None)
    slope = np.polyfit(time_s[last], volts[last], 1)[0] if at_s[-1] > time_s[-1] > time_s[0] else 0
    return float(np.mean(np.interp(at_s, time_s, volts) + slope * np.maximum(at_s - time_s[-1], 0)))


def _jump(one: FromEmpty, cell: CellType, time_s: float) -> tuple[float, float] | None:
    """The step of C-rate that began a test and the rise of voltage by a time, if logged so soon."""
    trace = one.trace.rows(slice(one.start, None))
    row = int(np.searchsorted(trace.time_s, 0.99 * time_s))
    if (
        abs(one.c_rate[one.start]) > SAME_RATE
        or row == len(trace)
        or trace.time_s[row] > 3 * time_s
    ):
        return None
    if row == 1 and trace.time_s[row] > 1.1 * time_s:
        return None
    step = (trace.current_a[row] - trace.current_a[0]) / cell.nominal_capacity_ah
    later_v = np.interp(time_s**0.5, trace.time_s[1:] ** 0.5, trace.voltage_v[1:])
    return float(step), float(later_v - trace.voltage_v[0])


def _discharge(one: FromEmpty, cell: CellType) -> tuple[float, Array, Array] | None:
    """The last steady discharge before a test: its C-rate, and voltage by charge before its end."""
    history = one.trace.rows(slice(one.start + 1))
    c_rate = history.current_a / cell.nominal_capacity_ah
    moved = np.maximum(-c_rate, 0) * history.step_s
    if not moved.any():
        return None
    order = np.argsort(c_rate)
    usual = float(c_rate[order][np.searchsorted(np.cumsum(moved[order]), moved.sum() / 2)])
    steady = np.flatnonzero(np.abs(c_rate / usual - 1) < SAME_RATE)
    steady = np.split(steady, np.flatnonzero(np.diff(steady) > 2) + 1)[-1][::-1]
    if len(steady) < 6 or history.voltage_v[steady[0]] > cell.limits.min_voltage_v + EMPTIED_V:
        return None
    depth = (history.charge_ah[steady] - history.charge_ah[steady[0]]) / cell.nominal_capacity_ah
    return usual, depth, history.voltage_v[steady]
