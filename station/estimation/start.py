"""How empty a cell was when its excitation began, by what the log shows before that."""

from __future__ import annotations

import numpy as np

from station.estimation.excitation import FULL_C_RATE, Excitation
from station.model import CellType
from station.model.balance import Balance, new_capacity_ah

EMPTIED_V = 0.3  # a discharge that ends this near the lower limit has emptied the cell
LOADED_START_V = 0.15  # what 1C may add to the first voltage of a log that begins under load
STEEP_START = 0.03  # of the capacity
SETTLED = 0.09  # how much must be discharged before its voltage no longer depends on the arrival
RESTED_S, FLOWING_C_RATE = 120.0, 0.05


def start_soc(cell: CellType, one: Excitation) -> float:
    """The state of charge by the first voltage, or zero where the log shows the cell emptied."""
    trace, limits = one.trace, cell.limits
    history = slice(one.start + 1)
    low = trace.voltage_v[history] < limits.min_voltage_v + EMPTIED_V
    since = one.charge_ah[history][low & (trace.current_a[history] < 0)] / cell.nominal_capacity_ah
    if since.size and since[-1] > -STEEP_START:
        return 0.0
    row = one.start + int(np.argmax(one.usable[one.start :]))
    load_v = LOADED_START_V * max(trace.current_a[row], 0) / cell.nominal_capacity_ah
    return _soc_at(cell, trace.voltage_v[row] - load_v)


def arrival_soc(cell: CellType, one: Excitation) -> float:
    """The share of its capacity that the cell gave before the start. Infinite if unknown."""
    c_rate = one.trace.current_a[: one.start + 1] / cell.nominal_capacity_ah
    if c_rate.min() >= -FLOWING_C_RATE:
        return 0.0 if one.trace.voltage_v[0] < cell.limits.min_voltage_v + EMPTIED_V else np.inf
    if c_rate[0] < -FLOWING_C_RATE:  # the log lacks the beginning of the discharge
        return np.inf
    return float(one.charge_ah[: one.start + 1].max() / cell.nominal_capacity_ah)


def ended_fast(cell: CellType, one: Excitation) -> bool:
    """Whether a discharge came before, with no hold after it to take out what it left."""
    c_rate = one.trace.current_a[: one.start + 1] / cell.nominal_capacity_ah
    return bool(np.any(c_rate[c_rate < -FLOWING_C_RATE][-1:] < -FULL_C_RATE))


def head_start_ah(cell: CellType, reference: Excitation, test: Excitation) -> float:
    """How much fuller the test began because one of the two arrived almost empty.

    A fast discharge leaves a few percent in a cell, but not in one that arrived with less. Between
    like discharges there is no head start: what they leave is then part of the lost capacity.
    """
    pair = reference, test
    if min(arrival_soc(cell, one) for one in pair) >= SETTLED:
        return 0.0
    if not any(ended_fast(cell, one) for one in pair) or min(o.rest_s for o in pair) < RESTED_S:
        return 0.0
    new, aged = (_soc_at(cell, one.trace.voltage_v[one.start]) for one in pair)
    return (aged - new) * new_capacity_ah(cell)


def _soc_at(cell: CellType, rest_v: float) -> float:
    balance = Balance.new(cell)
    (empty, start), _ = balance.stoichiometries(np.array([cell.limits.min_voltage_v, rest_v]))
    return max(float((start - empty) * balance.negative_ah / new_capacity_ah(cell)), 0.0)
