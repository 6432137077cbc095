"""Examples from a learned file of format 1, which holds voltages at set times after empty."""

from __future__ import annotations

import numpy as np

from station.learning.learned_file import LearnedFile, Point
from station.learning.records import FLOWING_C_RATE, STEP_C_RATE, Record
from station.learning.regression import Examples
from station.model import CellType
from station.model.resting_curve import RestingCurve
from station.traces.trace import Array, Trace

PHYSICS_WEIGHT = 0.02  # in checks, of the covariance that the file holds
SETTLING_S = 3.0
SETTLED = 0.09  # how much must be discharged before its voltage no longer depends on the arrival
NEARLY_EMPTY = 0.35  # by a new cell's curve, which puts a worn and empty cell well above zero


def examples_for(
    learned: LearnedFile, cell: CellType, test: Trace, reference: Trace | None
) -> Examples | None:
    """The checks at the points that this test shows. None if it had another protocol."""
    own_v = _voltages(learned.points, test, cell)
    if reference:
        own_v -= _voltages(learned.points, reference, cell)
    seen, spans = np.isfinite(own_v), np.array([bool(point.span_s) for point in learned.points])
    if np.sum(seen & spans) < 3 or np.any(np.diff(seen[spans].astype(int), prepend=1) > 0):
        return None
    checks, c_rate = learned.checks, np.array([point.c_rate for point in learned.points])
    mv = np.array([*(check.voltages_mv for check in checks), 1e3 * own_v])[:, seen]
    physics = PHYSICS_WEIGHT * np.array(learned.physics)[np.ix_(*[np.append(True, seen)] * 2)]
    scatter = physics[1:, 1:] - np.outer(physics[0, 1:], physics[0, 1:]) / physics[0, 0]
    found = Examples.of(checks, mv, c_rate[seen], scatter)
    return found.with_new_cell(learned.new_percent) if reference else found


def _voltages(points: tuple[Point, ...], trace: Trace, cell: CellType) -> Array:
    """The voltage at each point. It is NaN where the log does not show it under that current."""
    whole = Record.of(trace, cell)
    c_rate, volts = trace.current_a / cell.nominal_capacity_ah, trace.voltage_v
    log = Record(trace.time_s - trace.time_s[0], c_rate, volts, whole.window_v)
    found, empty = np.full(len(points), np.nan), (log.empties or [0])[0]
    if not log.empties and RestingCurve(cell).soc(volts[0]) > NEARLY_EMPTY:
        return found
    start = max(empty + int(np.argmax(c_rate[empty:] > FLOWING_C_RATE)) - 1, 0)
    time_s, charge = log.time_s - log.time_s[start], log.charge
    stepped = np.abs(np.diff(c_rate, prepend=c_rate[0])) > STEP_C_RATE
    step = np.cumsum(stepped)
    began_s = np.append(0, time_s[np.flatnonzero(stepped) - 1])[step]
    for number, point in enumerate(points):
        alike = np.abs(c_rate - point.c_rate) < STEP_C_RATE
        if point.span_s:
            middle = min(np.searchsorted(time_s, np.mean(point.span_s)), len(time_s) - 1)
            rows = alike & (step == step[middle]) & (time_s - began_s >= SETTLING_S) & ~log.held
            if rows.sum() > 1 and point.span_s[1] <= 2 * time_s[rows][-1] - time_s[rows][-3:][0]:
                at_s = np.linspace(*point.span_s, 41)
                found[number] = np.interp(at_s, time_s[rows], volts[rows]).mean()
        elif point.jump_s and start + 1 < len(time_s) and not log.flowing[start]:
            if time_s[start + 1] <= 1.1 * point.jump_s:
                after_s, after_v = time_s[start + 1 :], volts[start + 1 :]
                found[number] = np.interp(point.jump_s**0.5, after_s**0.5, after_v) - volts[start]
        elif point.before_empty and (rows := np.flatnonzero(alike[: empty + 1])[::-1]).size:
            depth = charge[rows] - charge[rows[0]]
            if point.before_empty + SETTLED <= depth[-1]:
                found[number] = np.interp(point.before_empty, depth, volts[rows])
    return found
