"""The voltage that a charge aims at, which is as far as it goes if the computer dies.

Low in the cell's window it is one fixed ceiling, so most of a test needs no extra command and
cannot be cut short by it. Above that it is kept a little ahead of the cell.
"""

from __future__ import annotations

import math
from collections import deque

from drivers.interfaces import Envelope

CEILING_SHARE = 0.76  # of the window: 3.79 V between 2.5 and 4.2 V
HIGH_SHARE = 0.81  # a target above this, 3.88 V, needs the instrument's cut-off as well
LEAD_V = 0.06
# The target is moved when its lead is out by this much, and has been reached when this near.
SLACK_V = 0.02
# The drop across a cell at the envelope's current, until a step has shown the real one.
MOST_DROP_V = 0.75
# One garbled reading must not put the target under the cell, which would discharge it.
READINGS_TO_LOWER, READINGS_KEPT = 3, 5


class ChargeTarget:
    """Learns from every reading where the cell is, and how far a step of current moves it."""

    def __init__(self, envelope: Envelope) -> None:
        low_v, high_v = envelope.min_voltage_v, envelope.max_voltage_v
        self._ceiling_v = round(low_v + CEILING_SHARE * (high_v - low_v), 3)
        self.high_v = low_v + HIGH_SHARE * (high_v - low_v)
        self._large_step_a = envelope.max_current_a / 5
        self._ohm = self._most_ohm = MOST_DROP_V / max(envelope.max_current_a, 1e-9)
        self._voltages: deque[float] = deque(maxlen=READINGS_KEPT)
        self._current_a = 0.0
        self._since_step = 0

    @property
    def cell_v(self) -> float | None:
        """The last voltage read."""
        return self._voltages[-1] if self._voltages else None

    @property
    def is_steady(self) -> bool:
        """Whether the last few readings of this step show the cell moving slowly."""
        recent = list(self._voltages)[-READINGS_TO_LOWER:]
        return self._since_step >= READINGS_TO_LOWER and max(recent) - min(recent) < SLACK_V

    def note(self, current_a: float, voltage_v: float) -> None:
        """Take in a reading."""
        if self._since_step == 0 and self._voltages:
            if abs(step_a := current_a - self._current_a) > self._large_step_a:
                ohm = (voltage_v - self._voltages[-1]) / step_a
                self._ohm = ohm if 0 < ohm < self._most_ohm else self._most_ohm
            self._voltages.clear()
        self._voltages.append(voltage_v)
        self._current_a = current_a
        self._since_step += 1

    def for_step(self, charge_a: float) -> float:
        """The target to begin a step with. Infinite if the cell has yet to be read."""
        self._since_step = 0
        if not self._voltages:
            return math.inf
        return self._ahead(1.1 * self._ohm * max(charge_a - self._current_a, 0))

    def after_reading(self, target_v: float) -> float:
        """Where this target should be now."""
        ahead_v = self._ahead(0.0)
        may_lower = self._since_step >= READINGS_TO_LOWER
        must_move = ahead_v > target_v + SLACK_V or (may_lower and ahead_v < target_v - SLACK_V)
        return ahead_v if must_move else target_v

    def _ahead(self, rise_v: float) -> float:
        return max(self._ceiling_v, round(max(self._voltages) + rise_v + LEAD_V, 3))
