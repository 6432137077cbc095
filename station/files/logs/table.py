"""A log as it stands in its file: columns of numbers, not yet checked or converted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from station.files.logs.columns import Column
from station.traces.trace import Array


class Place(IntEnum):
    """Where a heading says that its sensor is, best first."""

    SURFACE = 0
    END_OF_CELL = 1
    UNSTATED = 2
    UNKNOWN = 3
    ELSEWHERE = 4


@dataclass(frozen=True)
class SensorColumn:
    """A column of temperatures. `role` is its key among a table's data."""

    column: Column
    place: Place

    @property
    def role(self) -> str:
        return f"temperature {self.column.index}"


@dataclass
class LogTable:
    """A log's recognised columns by role, in the file's units, with each row's line.

    A cell that is not a number is NaN; Dates are slow to read, so `stamp` may be NaN in all but a
    sample of rows; `all_dates` gives every row's. `labels` has the text of the columns that may
    tell cells apart, by heading. `time_proved` says that dates or its layout confirm the clock.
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
    labels: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    time_proved: bool = False

    def rows(self, which: NDArray[np.intp]) -> LogTable:
        """Some of the rows."""
        return replace(
            self,
            data={role: values[which] for role, values in self.data.items()},
            lines=self.lines[which],
            labels={heading: texts[which] for heading, texts in self.labels.items()},
            all_dates=lambda: None if (dates := self.all_dates()) is None else dates[which],
        )

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {message}")
