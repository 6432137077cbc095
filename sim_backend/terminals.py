"""A cell as a source sees it. Charge current is positive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol


class CellError(Exception):
    """The cell was driven beyond what its model describes."""


@dataclass(frozen=True)
class Drive:
    """A source that regulates to `voltage_v` as far as its two current limits allow.

    Every way of driving a cell is one of these. A charge at 5 A that stops rising at 4.2 V is
    `Drive(4.2, 0, 5)`, and equal limits make a pure current source.
    """

    voltage_v: float
    min_current_a: float
    max_current_a: float

    def clip(self, current_a: float) -> float:
        return min(max(current_a, self.min_current_a), self.max_current_a)

    def reversed(self) -> Drive:
        """What a cell that is connected the wrong way round gets."""
        return Drive(-self.voltage_v, -self.max_current_a, -self.min_current_a)

    def is_in_current_limit(self, current_a: float) -> bool:
        """Whether a current limit, rather than the voltage, sets this current."""
        return min(current_a - self.min_current_a, self.max_current_a - current_a) < 1e-4


OPEN_CIRCUIT = Drive(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class CellState:
    """The true values, free of any instrument's error."""

    current_a: float
    voltage_v: float
    temperature_c: float


class Cell(Protocol):
    """What cyclers and emulators need of a cell. One cell is used by one thread at a time."""

    def step(self, drive: Drive, duration_s: float, heat_w: float = 0.0) -> CellState:
        """Apply the drive, and heat from outside, for this long (zero too). Raises `CellError`."""
