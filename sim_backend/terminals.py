"""A cell as a source sees it. Charge current is positive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol


class CellError(Exception):
    """The cell was driven beyond what its model describes."""


@dataclass(frozen=True)
class Drive:
    """A source that regulates to `voltage_v` as far as its two current limits allow.

    Every way of driving a cell is one of these. A charge at 5 A that stops rising at 4.2 V is
    `Drive(4.2, 0, 5)`, and equal limits make a pure current source. The source senses the
    voltage through leads of `series_ohm`, which is zero with four wires. `heat_w` warms the cell
    meanwhile, as a bad contact would.
    """

    voltage_v: float
    min_current_a: float
    max_current_a: float
    series_ohm: float = 0.0
    heat_w: float = 0.0

    def clip(self, current_a: float) -> float:
        return min(max(current_a, self.min_current_a), self.max_current_a) + 0.0  # never -0.0

    def reversed(self) -> Drive:
        """What a cell that is connected the wrong way round gets."""
        return replace(
            self,
            voltage_v=-self.voltage_v,
            min_current_a=-self.max_current_a,
            max_current_a=-self.min_current_a,
        )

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

    def step(self, drive: Drive, duration_s: float, *, last: bool = False) -> CellState:
        """Apply the drive for this long, which may be zero. Raises `CellError`.

        `last` is a hint that another drive comes next, so nothing is gained by solving ahead.
        """


def check_soc(soc: float) -> None:
    if not 0 <= soc <= 1:
        raise ValueError(f"the state of charge must be from 0 to 1 (10 % is 0.1), not {soc:g}")
