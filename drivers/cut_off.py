"""Ways to make an instrument that has no watchdog end a charge that nobody attends to."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from drivers.interfaces import Envelope
from drivers.link import Link
from drivers.scpi import Setting

# Where an instrument has over-voltage protection, it is set this far above the envelope.
OVERVOLTAGE_MARGIN_V = 0.1
ABOVE_TRIP_V = 0.03  # a charge aims this far above its trip, so that the cell does get there
UNSTEADY_V = 0.1  # further room for a cell whose voltage still rises quickly
NO_CUT_OFF = (
    "cannot be made to switch itself off. If the computer dies in a charge, it stays on just "
    "above the voltage that the cell had reached."
)


class CutOff(Protocol):
    """What switches an output off by itself. It is armed only while a charge aims high."""

    def set_up(self, envelope: Envelope) -> bool:
        """Whether the instrument, whose output is off, takes the commands."""

    def arm(self, target_v: float, *, is_hold: bool, is_steady: bool) -> float:
        """Cover a charge that is not to pass this target, and give the voltage to set for it."""

    def release(self) -> None:
        """Let the output stay on."""

    def give_up(self) -> None:
        """Undo the set-up, and note that the driver does without."""


class VoltageTrip:
    """An over-voltage trip whose level is kept just above the cell, as the voltage target is.

    `level` gives the setting of a level. `enable` and `disable` are commands with no read-back.
    """

    def __init__(
        self,
        link: Link,
        level: Callable[[float], Setting],
        enable: Sequence[str] = (),
        disable: Sequence[str] = (),
    ) -> None:
        self._link, self._level = link, level
        self._enable, self._disable = enable, disable
        self._top_v = self._level_v = math.nan

    @property
    def in_force(self) -> list[Setting]:
        """The setting of its level, if that is known."""
        return [] if math.isnan(self._level_v) else [self._level(self._level_v)]

    def set_up(self, envelope: Envelope) -> bool:
        self._top_v = envelope.max_voltage_v
        self._level_v = self._top_v + OVERVOLTAGE_MARGIN_V
        is_taken = self._link.takes(self._level(self._level_v))
        return is_taken and not self._link.errors(after=self._enable)

    def arm(self, target_v: float, *, is_hold: bool, is_steady: bool) -> float:
        """A hold is meant to reach its voltage, and so must not be cut off on the way."""
        highest_v = self._top_v - ABOVE_TRIP_V
        if is_hold or target_v > highest_v:
            self.release()
            return target_v
        self._move(round(min(target_v + (0 if is_steady else UNSTEADY_V), highest_v), 3))
        return round(self._level_v + ABOVE_TRIP_V, 3)

    def release(self) -> None:
        self._move(self._top_v + OVERVOLTAGE_MARGIN_V)

    def give_up(self) -> None:
        self._link.errors(after=self._disable)
        self._link.fall_back(NO_CUT_OFF)

    def _move(self, level_v: float) -> None:
        if level_v != self._level_v:
            self._level_v = math.nan  # unknown, should this fail
            self._link.insist(self._level(level_v))
            self._level_v = level_v
