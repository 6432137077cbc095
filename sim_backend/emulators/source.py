"""What the emulated cyclers share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from sim_backend.emulators.instrument import Instrument
from sim_backend.emulators.parameters import Setting
from sim_backend.terminals import CellState, Drive

LEADS_OHM = 0.02
LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"

# A profile that runs inside the instrument. It changes the settings and yields how long to wait.
Program = Iterator[float]


class Source(Instrument, ABC):
    """An instrument that drives the cell."""

    output: Setting[bool]
    _program: Program | None = None
    _program_due_s = math.inf

    @abstractmethod
    def drive(self) -> Drive:
        """What the terminals do under the present settings, with the output off too."""

    @abstractmethod
    def leave_on(self, current_a: float) -> None:
        """Drive this current, as the last user might have left it."""

    @property
    def is_live(self) -> bool:
        """Whether the output is really on, whatever `OUTPut?` says."""
        return self.output.value

    def protect(self, seen: CellState) -> bool:
        """Let the protections look at the terminals. True if one has just tripped."""
        return False

    def trip(self, bits: int) -> None:
        """Disable the output as a protection does. `bits` say which, where the unit has any."""
        self.output.value = False

    def switch(self, on: bool) -> None:
        if on or not self.faults.standing("stuck_output", self.role):
            self.output.value = on

    def reset(self) -> None:
        super().reset()
        self.abort()

    @property
    def is_running(self) -> bool:
        return self._program is not None

    def start(self, program: Program) -> None:
        self._program, self._program_due_s = program, self.holder.now_s
        self.run_events()

    def abort(self) -> None:
        self._program, self._program_due_s = None, math.inf

    def next_event_s(self) -> float:
        """When `run_events` next has work. Always later than its last call."""
        return self._program_due_s

    def run_events(self) -> None:
        super().run_events()
        if self.faults.take("output_drops", self.role):
            self.output.value = False
        if fault := self.faults.take("protection_trip", self.role):
            self.trip(int(fault.size))
        if fault := self.faults.take("output_left_on", self.role):
            self.leave_on(fault.size)
        while self._program is not None and self._program_due_s <= self.holder.now_s:
            if (wait_s := next(self._program, None)) is None:
                self.abort()
            else:
                self._program_due_s += wait_s
