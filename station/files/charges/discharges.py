"""The capacity that a log's full discharges measured."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.traces.samples import Capacity
from station.traces.sensors import rest_current_a
from station.traces.trace import Trace

NEAR_LIMIT_V = 0.05
RELAXED_V = 0.1  # how far a full cell may have fallen while it rested before the log began
SLOW_C = 0.21  # a charge or discharge that ends at a higher rate stops short of the cell's end
PLAUSIBLE = (0.02, 1.5)  # of the nominal capacity


def full_discharges(trace: Trace, cell: CellType) -> list[Capacity]:
    """What each discharge from full to the cell type's lower voltage gave, in order."""
    flowing = np.flatnonzero(np.abs(trace.current_a) > rest_current_a(trace.current_a))
    turns = np.flatnonzero(np.diff(np.sign(trace.current_a[flowing]))) + 1
    legs = [None, *(rows for rows in np.split(flowing, turns) if rows.size)]
    found = []
    for before, rows in pairwise(legs):
        assert rows is not None
        emptied = trace.voltage_v[rows].min() <= cell.limits.min_voltage_v + NEAR_LIMIT_V
        if trace.current_a[rows[0]] < 0 and emptied and _was_full(trace, before, rows[0], cell):
            found.append(_capacity(trace.rows(slice(max(rows[0] - 1, 0), rows[-1] + 1))))
    return found


def equilibrium_capacity(trace: Trace, cell: CellType) -> Capacity | None:
    """The capacity in a log of one full discharge, if that ended slowly enough to empty it."""
    found = full_discharges(trace, cell)
    slow_a = SLOW_C * cell.nominal_capacity_ah
    return found[0] if len(found) == 1 and (found[0].end_current_a or 0) <= slow_a else None


def chosen_discharge(trace: Trace, cell: CellType, number: int | None) -> Capacity:
    """The full discharge of this number, counted from 1. None will do for a log of only one."""
    found, limits = full_discharges(trace, cell), cell.limits
    if not found:
        raise InputError(
            f"{trace.source} has no discharge from full, after a hold at {limits.max_voltage_v:g} "
            f"V, down to {limits.min_voltage_v:g} V, which are the limits of the {cell.name}. "
            "Check --cell, or enter the figure with `station record-capacity`."
        )
    if (number is None and len(found) > 1) or (number or 1) > len(found):
        raise InputError(
            f"{trace.source} has {len(found)} full discharge{'s' * (len(found) > 1)}. The first "
            f"gave {found[0].capacity_ah:.4g} Ah and the last {found[-1].capacity_ah:.4g} Ah. "
            "Choose one with --discharge."
        )
    chosen = found[(number or 1) - 1]
    if not PLAUSIBLE[0] <= chosen.capacity_ah / cell.nominal_capacity_ah <= PLAUSIBLE[1]:
        raise InputError(
            f"{trace.source} gives {chosen.capacity_ah:.4g} Ah, and the {cell.name} holds "
            f"{cell.nominal_capacity_ah:g} Ah. Give --time-unit, --current-unit or --cell."
        )
    return chosen


def _was_full(trace: Trace, charge: np.ndarray | None, first: int, cell: CellType) -> bool:
    top_v = cell.limits.max_voltage_v
    if charge is None:
        return bool(trace.voltage_v[: first + 1].max() >= top_v - RELAXED_V)
    tapered = trace.current_a[charge[-1]] <= SLOW_C * cell.nominal_capacity_ah
    return bool(tapered and trace.voltage_v[charge[-1]] >= top_v - NEAR_LIMIT_V)


def _capacity(leg: Trace) -> Capacity:
    passed_ah = -leg.current_a * leg.step_s / 3600
    total_ah = float(passed_ah.sum())
    between_v = (leg.voltage_v + np.append(leg.voltage_v[0], leg.voltage_v[:-1])) / 2
    halfway = int(np.searchsorted(np.cumsum(passed_ah), total_ah / 2))
    return Capacity(
        total_ah,
        energy_wh=float(passed_ah @ between_v),
        discharge_a=-float(leg.current_a[halfway]),
        end_current_a=-float(leg.current_a[-1]),
        temperature_c=None if leg.temperature_c is None else float(leg.temperature_c.mean()),
    )
