"""A recorded current and voltage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from station.errors import InputError

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Trace:
    """Rows of one cell's log. Charge is positive.

    A row holds the current that flowed since the row before it, and the voltage at its own time.
    Rows up to and including `excitation_start_s` are history: conditioning and rest. Where that
    is None, the excitation starts with the first current. `source` names the trace in messages.
    """

    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array | None = None
    excitation_start_s: float | None = None
    source: str = "the trace"

    def __post_init__(self) -> None:
        for name in ("time_s", "current_a", "voltage_v", "temperature_c"):
            if (values := getattr(self, name)) is None:
                continue
            column = np.asarray(values, dtype=float)
            object.__setattr__(self, name, column)
            if column.ndim != 1 or len(column) != len(self.time_s):
                raise InputError(f"{self.source}: {name} must have one value for each time.")
            if not (finite := np.isfinite(column)).all():
                row = int(np.argmin(finite)) + 1
                raise InputError(f"{self.source}: {name} is not a number in sample {row}.")
        if (backwards := np.flatnonzero(np.diff(self.time_s) < 0)).size:
            before, after = self.time_s[backwards[0] : backwards[0] + 2]
            raise InputError(
                f"{self.source}: time runs backwards at sample {backwards[0] + 2}, "
                f"from {before:g} s to {after:g} s. Use the total test time, in order."
            )

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def step_s(self) -> Array:
        """How long each row's current flowed; zero for the first row."""
        return np.diff(self.time_s, prepend=self.time_s[:1])

    @property
    def charge_ah(self) -> Array:
        """Net charge passed since the first row."""
        return np.asarray(np.cumsum(self.step_s * self.current_a) / 3600)

    def rows(self, which: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Trace:
        """Some of the rows, with their times unchanged."""
        return Trace(
            self.time_s[which],
            self.current_a[which],
            self.voltage_v[which],
            None if self.temperature_c is None else self.temperature_c[which],
            self.excitation_start_s,
            self.source,
        )
