"""A log's charge from empty, with the discharge and the rest before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.model.grid import current_edges
from station.traces.trace import Array, Trace

FLOWING_C_RATE, FULL_C_RATE = 0.02, 0.15
AT_LIMIT_V, EMPTIED_V = 0.02, 0.3
SETTLING_S = 3.0
LEAST_ROWS = 10


@dataclass(frozen=True, eq=False)
class FromEmpty:
    """A trace whose time is zero at row `start`, up to where the charge meets the upper voltage."""

    trace: Trace
    start: int
    c_rate: Array
    full_ah: float | None

    @classmethod
    def of(cls, trace: Trace, cell: CellType) -> FromEmpty:
        c_rate, charge_ah = trace.current_a / cell.nominal_capacity_ah, trace.charge_ah
        lowest = int(np.argmax(np.maximum.accumulate(charge_ah[::-1])[::-1] - charge_ah))
        if trace.excitation_start_s is not None:
            lowest = int(np.searchsorted(trace.time_s, trace.excitation_start_s))
        start = max(lowest + int(np.argmax(c_rate[lowest:] > FLOWING_C_RATE)) - 1, 0)
        top = np.flatnonzero(trace.voltage_v[start:] > cell.limits.max_voltage_v - AT_LIMIT_V)
        end = start + top[0] if top.size else len(trace)
        if end - start <= LEAST_ROWS:
            raise InputError(f"{trace.source} has fewer than {LEAST_ROWS} samples of a charge.")
        held = c_rate[start + top]
        full = np.any((held > 0) & (held < FULL_C_RATE)) and held.max() > FULL_C_RATE
        time_s = trace.time_s - trace.time_s[start]
        shifted = Trace(time_s, trace.current_a, trace.voltage_v, trace.temperature_c)
        full_ah = float(charge_ah[start:].max() - charge_ah[start]) if full else None
        return cls(shifted.rows(slice(end)), start, c_rate[:end], full_ah)

    @property
    def duration_s(self) -> float:
        return float(self.trace.time_s[-1])

    @property
    def start_c(self) -> float | None:
        celsius = self.trace.temperature_c
        return None if celsius is None else float(celsius[self.start])

    def time_at(self, charge_ah: float) -> float:
        """When this much had been charged, or the end."""
        after = self.trace.rows(slice(self.start, None))
        return float(np.interp(charge_ah, np.maximum.accumulate(after.charge_ah), after.time_s))

    def rows(self) -> tuple[Array, Array, Array, Array]:
        """The time, C-rate, voltage and step of each row that is not just after a step."""
        after, c_rate = self.trace.rows(slice(self.start, None)), self.c_rate[self.start :]
        began = np.append(0, current_edges(np.append(0, c_rate[1:])) - 1)
        step = np.maximum(np.searchsorted(began, np.arange(len(after))) - 1, 0)
        kept = after.time_s - after.time_s[began[step]] >= SETTLING_S
        kept = kept if kept.mean() > 0.5 else after.time_s > 0
        return after.time_s[kept], c_rate[kept], after.voltage_v[kept], step[kept]

    def arrival_soc(self, cell: CellType) -> float:
        """The share of its capacity that the cell gave before the start. Infinite if unknown."""
        if self.c_rate[: self.start + 1].min() >= -FLOWING_C_RATE:
            empty = self.trace.voltage_v[0] < cell.limits.min_voltage_v + EMPTIED_V
            return 0.0 if empty else np.inf
        if self.c_rate[0] < -FLOWING_C_RATE:
            return np.inf
        charge = self.trace.charge_ah[: self.start + 1] / cell.nominal_capacity_ah
        return float(charge.max() - charge[-1])

    @property
    def ended_fast(self) -> bool:
        """Whether a discharge came before, with no hold after it to take out what it left."""
        before = self.c_rate[: self.start + 1]
        return bool(np.any(before[before < -FLOWING_C_RATE][-1:] < -FULL_C_RATE))
