"""A log as learning keeps it: about two hundred rows, each with its place above empty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from station.errors import InputError
from station.model import CellType
from station.model.diffusion import lagged
from station.traces.trace import Array, Trace

Mask = NDArray[np.bool_]

LEAST_ROWS, MOST_ROWS = 10, 600
FLOWING_C_RATE = 0.015
STEP_C_RATE = 0.08  # a greater change from one row to the next is a step of the current
FULL_C_RATE = 0.25  # a hold that ends below this has all but filled the cell
AT_LIMIT_V, EMPTIED_V = 0.02, 0.1
LAGS_S = np.array([4.0, 30.0, 200.0])  # of the parts of the overpotential that build up
ROW_SHARE = 0.0125  # of the nominal capacity: what one kept row stands for, early in a step
KNEE = 0.01  # of the nominal capacity: the steep end of the curve


def stretched(charge: Array) -> Array:
    """Charge above empty on a scale that is finer near empty, where the voltage is steep."""
    return np.asarray(charge + 4 * KNEE * np.arcsinh(charge / KNEE))


@dataclass(frozen=True, eq=False)
class Record:
    """A thinned log. A row holds the C-rate since the row before, and the voltage at its time.

    Charges are shares of the nominal capacity, and `window_v` is the cell type's two limits.
    """

    time_s: Array
    c_rate: Array
    voltage_v: Array
    window_v: tuple[float, float]

    @classmethod
    def of(cls, trace: Trace, cell: CellType) -> Record:
        """A trace, thinned. Raises `InputError` if it is no test of one cell."""
        c_rate = trace.current_a / cell.nominal_capacity_ah
        if len(trace) <= LEAST_ROWS or np.abs(c_rate).max() <= FLOWING_C_RATE:
            raise InputError(
                f"{trace.source} tells nothing of the cell: it needs more than {LEAST_ROWS} "
                "samples, and a current. Give the whole log of a test."
            )
        window_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v
        if not window_v[0] / 2 < (volts := np.median(trace.voltage_v)) < 2 * window_v[1]:
            raise InputError(f"{trace.source} is at about {volts:.4g} V. Check its units.")
        whole = cls(trace.time_s - trace.time_s[0], c_rate, trace.voltage_v, window_v)
        return whole._thinned()

    @classmethod
    def from_text(cls, text: str, window_v: tuple[float, float]) -> Record:
        """The inverse of `text`. Raises `ValueError`."""
        rows = np.array([row.split(",") for row in text.split()], dtype=float)
        if rows.shape[1:] != (3,) or not 1 < len(rows) <= MOST_ROWS:
            raise ValueError(f"a record has up to {MOST_ROWS} rows of seconds,C-rate,millivolts")
        if not np.all(np.abs(rows) < 1e9) or np.any(np.diff(rows[:, 0], prepend=0) < 0):
            raise ValueError("a record's figures must be finite, and its times in order")
        return cls(rows[:, 0], rows[:, 1], rows[:, 2] / 1e3, window_v)

    @property
    def text(self) -> str:
        """The rows, as seconds,C-rate,millivolts."""
        rows = zip(self.time_s, self.c_rate, 1e3 * self.voltage_v, strict=True)
        return " ".join(f"{s:.1f},{c_rate:.4f},{mv:.1f}" for s, c_rate, mv in rows)

    @cached_property
    def flowing(self) -> Mask:
        return np.abs(self.c_rate) > FLOWING_C_RATE

    @cached_property
    def held(self) -> Mask:
        """The rows in which a voltage limit sets the voltage, more than the cell does."""
        volts, (low_v, high_v) = self.voltage_v, self.window_v
        return self.flowing & ((volts > high_v - AT_LIMIT_V) | (volts < low_v + EMPTIED_V))

    @cached_property
    def telling(self) -> Mask:
        """All rows but the early ones of an opening rest, which may follow anything."""
        return np.arange(len(self.time_s)) >= np.argmax(self.flowing) - 1

    @cached_property
    def empties(self) -> list[int]:
        """The last row of each discharge that reached the lower voltage limit."""
        low = self.flowing & (self.c_rate < 0) & (self.voltage_v < self.window_v[0] + EMPTIED_V)
        spell = np.cumsum(self.c_rate > FLOWING_C_RATE)
        return [int(np.flatnonzero(low & (spell == each))[-1]) for each in np.unique(spell[low])]

    @cached_property
    def charge(self) -> Array:
        """Each row's charge above empty, or above the lowest if the cell was never emptied."""
        passed, rows = self._passed, self.empties or [int(np.argmin(self._passed))]
        return np.asarray(passed - np.interp(self.time_s, self.time_s[rows], passed[rows]))

    @cached_property
    def loads(self) -> Array:
        """The C-rate as it is, and through each lag. A log that begins under load was steady."""
        step_s = np.diff(self.time_s, prepend=-np.inf)
        return np.column_stack([self.c_rate, lagged(step_s, self.c_rate, LAGS_S)])

    @cached_property
    def full(self) -> float | None:
        """The charge at full, with what the hold would still have added. None if not filled."""
        held = self.held & (self.c_rate > 0)
        c_rate, charge = self.c_rate[held], self.charge[held]
        if not held.any() or c_rate.min() > min(FULL_C_RATE, self.c_rate.max() / 2):
            return None
        last = c_rate <= max(2 * c_rate.min(), np.sort(c_rate)[:2].max())
        tail = np.ptp(charge[last]) / max(np.ptp(c_rate[last]), FLOWING_C_RATE) * c_rate.min()
        return float(charge.max() + tail)

    @cached_property
    def _passed(self) -> Array:
        return np.cumsum(np.diff(self.time_s, prepend=0) * self.c_rate) / 3600

    def _thinned(self) -> Record:
        """Means over spans that lengthen after each step. A step's last row is kept as it is."""
        time_s, rows = self.time_s, np.arange(len(self.time_s))
        stepped = np.abs(np.diff(self.c_rate, prepend=self.c_rate[0])) > STEP_C_RATE
        if stepped.sum() > MOST_ROWS / 4:  # a ragged current has no steps worth keeping
            stepped[:] = False
        began = np.maximum.accumulate(np.where(stepped, rows - 1, 0))
        moved = np.cumsum(np.abs(np.diff(stretched(self.charge), prepend=0)))
        moved = (moved - moved[began]) / ROW_SHARE
        marks = np.maximum(moved / np.sqrt(1 + moved / 100), np.log1p(time_s - time_s[began]))
        edges = stepped | np.append(stepped[1:], True) | (rows < 2)
        opens = edges | (np.diff(np.floor(marks), prepend=-1) > 0)
        while opens.sum() > MOST_ROWS:
            opens[np.flatnonzero(opens & ~edges)[::2]] = False
        group = np.cumsum(opens) - 1
        at_s, c_rate, volts = (
            np.bincount(group, each) / np.bincount(group)
            for each in (time_s, self.c_rate, self.voltage_v)
        )
        passed = 3600 * np.diff(np.interp(at_s, time_s, self._passed), prepend=0)
        step_s = np.diff(at_s, prepend=0)
        np.divide(passed, step_s, out=c_rate, where=step_s > 0)
        return Record(at_s, c_rate, volts, self.window_v)
