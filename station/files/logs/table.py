"""A log as it stands in its file: columns of numbers, not yet checked or converted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from station.files.logs.columns import Column
from station.files.logs.thermometers import SensorColumn
from station.traces.trace import Array


@dataclass
class LogTable:
    """A log's recognised columns by role, in the file's units, with each row's line.

    A cell that is not a number is NaN; Dates are slow to read, so `stamp` may be NaN in all but a
    sample of rows; `all_dates` gives every row's.
    """

    name: str
    headings: list[str]
    columns: dict[str, Column]
    data: dict[str, Array]
    lines: NDArray[np.int64]
    notes: list[str] = field(default_factory=list)
    nested: bool = False
    thermometers: list[SensorColumn] = field(default_factory=list)
    all_dates: Callable[[], Array | None] = lambda: None

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {message}")
