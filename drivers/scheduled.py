"""A cycler that takes a whole schedule, runs it by itself, and gives the rows afterwards."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.interfaces import Cycler, InstrumentError


@dataclass(frozen=True)
class Step:
    """A rest or a current, which ends at the first of its limits. Every step has a time.

    A current ends at `voltage_v`, unless the step `holds` that voltage within the current. A hold
    that `follows` a current to the same voltage begins there.
    """

    current_a: float
    duration_s: float
    voltage_v: float | None = None
    holds: bool = False
    follows: bool = False
    until_a: float | None = None
    until_ah: float | None = None


@dataclass(frozen=True)
class Schedule:
    """Steps, the time between rows, and the limits at which the cycler abandons them all."""

    steps: Sequence[Step]
    row_s: float
    min_voltage_v: float
    max_voltage_v: float
    max_current_a: float
    max_charge_ah: float
    name: str = ""


@dataclass(frozen=True, slots=True)
class Row:
    """A reading in the step of that index, timed from the start of the test and of the step."""

    step: int
    time_s: float
    step_s: float
    current_a: float
    voltage_v: float


class ScheduledCycler(Cycler):
    """One channel of such a cycler. A started schedule is a test, with a number and a barcode.

    A test outlives the computer, and so has no guardian. `output_off` stops only the test that was
    started or followed, and `measure` reads the idle cell.
    """

    def set_current(self, current_a: float) -> None:
        raise InstrumentError(f"{self.identity} takes only whole schedules.")

    def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        self.set_current(max_current_a)

    @abstractmethod
    def last_test(self) -> tuple[int, str]:
        """The number and the barcode of the channel's latest test."""

    @abstractmethod
    def start(self, schedule: Schedule, barcode: str) -> int:
        """Start a test on the idle channel, follow it, and give its number."""

    @abstractmethod
    def follow(self, test: int, barcode: str) -> None:
        """Take up a test that was started before, from its first row."""

    @abstractmethod
    def rows(self) -> list[Row]:
        """Some of the rows that have not been given yet, or none if there are none for now."""

    @abstractmethod
    def ending(self) -> str | None:
        """None until the test is over and all its rows are given. Then why, if it ended early."""
