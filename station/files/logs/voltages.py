"""Rows whose voltage no cell could have had, and a trace without them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from station.files.logs.table import LogTable
from station.traces.sensors import rest_current_a
from station.traces.trace import Array, Trace

LOWEST_V = 0.05
MAX_CELL_V = 6.0
JUMP_V = 1.0

Mask = NDArray[np.bool_]


def impossible_rows(table: LogTable, current_a: Array, volts: Array) -> Mask:
    """Rows that jump to no voltage, a negative or a vast one, and lone spikes. Each is noted.

    It takes a jump, because a half cell may sink to 0 V and below.
    """
    change_v = np.diff(volts)
    jumps = np.abs(change_v) > JUMP_V
    if not jumps.any():
        return np.zeros(len(volts), dtype=bool)
    outside = (volts < LOWEST_V) | (volts > MAX_CELL_V)
    edges = np.flatnonzero(outside[1:] != outside[:-1])
    stretch = np.searchsorted(edges, np.arange(len(volts)))
    by_jump = np.append(False, jumps[edges]) | np.append(jumps[edges], False)
    impossible = outside & by_jump[stretch]
    unexplained = jumps & (np.abs(np.diff(current_a)) <= rest_current_a(current_a))
    spike = unexplained[:-1] & unexplained[1:] & (change_v[:-1] * change_v[1:] < 0)
    impossible[1:-1] |= spike & ~impossible[:-2] & ~impossible[2:]
    if impossible.any():
        row = int(np.argmax(impossible))
        table.notes.append(
            f"The voltage in line {table.lines[row]} is {volts[row]:.4g} V, which cannot be the "
            f"cell's. Rows like it were left out, {impossible.sum()} in all."
        )
    return np.asarray(impossible)


def without_rows(trace: Trace, left_out: Mask) -> Trace:
    """The other rows. One that follows a gap holds the mean current, so that no charge is lost."""
    rows = np.flatnonzero(~left_out)
    kept, charge_as = trace.rows(rows), trace.charge_ah[rows] * 3600
    after = np.flatnonzero((np.diff(rows) > 1) & (np.diff(kept.time_s) > 0)) + 1
    current_a = kept.current_a.copy()
    current_a[after] = np.round((charge_as[after] - charge_as[after - 1]) / kept.step_s[after], 9)
    return replace(kept, current_a=current_a)
