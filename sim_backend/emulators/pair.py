"""A supply and an electronic load on one cell, and what their emulators share."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar

from sim_backend.emulators.instrument import Client
from sim_backend.emulators.source import Source
from sim_backend.sensors import Accuracy
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

LOST_EVERY = 7
LATE_START_S = 0.7  # as a DL3031A was seen to take


class BenchUnit(Source):
    """A supply or a load: slow to answer, and read to 1 mV and 1 mA."""

    message_s: ClassVar[float] = 0.02
    _drives_from_s = -math.inf

    def install(self) -> None:
        super().install()
        self.voltmeter = self.sensor(Accuracy(3e-4, 1e-3, 2e-4), "voltage")
        self.ammeter = self.sensor(Accuracy(4e-4, 1e-3, 5e-4), "current")
        self._commands_seen = 0

    @property
    def is_driving(self) -> bool:
        """Whether it is on, and has got going."""
        return self.output.value and self.holder.now_s >= self._drives_from_s

    def switch(self, on: bool) -> None:
        if on and not self.output.value and self.has("starts_late"):
            self._drives_from_s = self.holder.now_s + LATE_START_S
        super().switch(on)

    def next_event_s(self) -> float:
        return self._drives_from_s if self._drives_from_s > self.holder.now_s else math.inf

    def execute(self, message: str, client: Client) -> str | None:
        if self.has("loses_commands") and "?" not in message:
            self._commands_seen += 1
            if self._commands_seen % LOST_EVERY == 0:
                return None
        return super().execute(message, client)

    def begin_message(self) -> None:
        if self.client is not self.panel:
            self.holder.wait(self.message_s)

    def show(self, value: object) -> str:
        return f"{value:.3f}" if isinstance(value, float) else super().show(value)

    def volts(self, true_v: float) -> str:
        return self._with_unit(self.spoil(self.convert(self.voltmeter, true_v, 1)), "V")

    def amperes(self, true_a: float) -> str:
        return self._with_unit(max(self.convert(self.ammeter, true_a, 1), 0.0), "A")

    def _with_unit(self, value: float, unit: str) -> str:
        return self.show(value) + (unit if self.has("units_in_replies") else "")


class Pair:
    """The two together, as the cell sees them. Nothing stops both from being on."""

    def __init__(self, supply: Source, load: Source) -> None:
        self._supply, self._load = supply, load
        self.were_both_on = False

    @property
    def is_live(self) -> bool:
        return self._supply.is_live or self._load.is_live

    def drive(self) -> Drive:
        supply, load = self._supply.drive(), self._load.drive()
        if load == OPEN_CIRCUIT:
            return supply
        if not self._supply.is_live:
            return replace(load, min_current_a=load.min_current_a + supply.min_current_a)
        self.were_both_on = True
        drawn_a = load.min_current_a
        return replace(supply, min_current_a=drawn_a, max_current_a=supply.max_current_a + drawn_a)

    def protect(self, seen: CellState) -> bool:
        return self._supply.protect(seen)

    def next_event_s(self) -> float:
        return min(self._supply.next_event_s(), self._load.next_event_s())
