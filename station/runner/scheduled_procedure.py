"""The order of a run on a cycler that takes schedules, and collecting one that was left to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from protocols.stages import Phase, Stage
from station.errors import StationFault
from station.model.resting_curve import RestingCurve
from station.runner.ledger import Ledger
from station.runner.polled_sequence import Callbacks, PolledSequence
from station.runner.procedure import Procedure
from station.runner.progress import leaving_soc

# A schedule that nobody stops waits, and then takes the cell to about a charge in this range.
UNATTENDED_REST_S, UNATTENDED_C_RATE = 60.0, 1 / 3
LEAST_SOC, USUAL_SOC, MOST_SOC = 0.2, 0.3, 0.7


class ScheduledProcedure(Procedure):
    """With a resumed ledger it decides nothing, and follows what the cycler did and still does."""

    _sequence: PolledSequence

    def __init__(self, ledger: Ledger, *arguments: Any) -> None:
        self._ledger = ledger
        super().__init__(*arguments)

    def run(self) -> None:
        if not self._ledger.is_resumed:
            super().run()
            return
        self.warn("The station died during this run. Its rows were collected from the cycler.")
        self._begin()
        names = [(stage.name, stage.phase) for stage in self._stages]
        while (stage := self._sequence.upcoming()) is not None:
            key = stage.name, stage.phase
            self._number = names.index(key) if key in names else len(names)
            if stage.phase is Phase.LEAVE and self._excitation_end_s is None:
                self._excitation_end_s = self._ledger.measured_s or self._last_row_s
            self._conclude(stage, self._sequence.run(stage, self._row_s(stage), lambda: False))
        self._excitation_end_s = self._excitation_end_s or self._ledger.measured_s
        if self._excitation_end_s is None:
            raise StationFault("The cycler's test was ended before its last step.")

    def wind_up(self) -> None:
        self._sequence.wind_up()

    def _new_sequence(self, interrupt: Callable[[], None]) -> PolledSequence:
        calls = Callbacks(self._on_reading, self._on_row, interrupt, self._ahead)
        return PolledSequence(self._channel, self._cell, self._ledger, calls)

    def _leave(self, soc: float | None) -> None:
        self._ledger.measured_s = self._excitation_end_s
        self._ledger.save()
        self._sequence.halt()
        super()._leave(soc)

    def _go_through(self, stage: Stage) -> None:
        """The leaving move gets no hold, since only a plain current can be limited by its time."""
        is_move = stage.phase is Phase.LEAVE
        super()._go_through(replace(stage, until_voltage_v=stage.voltage_v) if is_move else stage)

    def _ahead(self, stage: Stage) -> list[Stage]:
        """The rest of the protocol, as gently as the cell has needed, and then a safe charge.

        One of the two last currents ends at once, so they need no count of the cell's charge.
        """
        if stage.phase is Phase.LEAVE and stage.current_a:
            return []
        stages = self._stages[self._number + 1 :]
        if self._was_eased and self._as_found:
            stages = [self._at_most(each, self._match.safe_current_a) for each in stages]
        soc = leaving_soc(self._protocol, self._leave_at)
        soc = min(max(USUAL_SOC if soc is None else soc, LEAST_SOC), MOST_SOC)
        curve = RestingCurve(self._cell)
        voltage_v = round(curve.voltage_v(soc * curve.capacity_ah), 3)
        stages.append(Stage("the wait for the station", Phase.LEAVE, 0.0, None, UNATTENDED_REST_S))
        for sign in (-1, 1):
            most_a = max(sign * each.current_a for each in self._stages)
            current_a = sign * min(UNATTENDED_C_RATE * self._cell.nominal_capacity_ah, most_a)
            move = Stage("the unattended move", Phase.LEAVE, current_a, voltage_v, None, voltage_v)
            stages.append(self._at_most(move, self._match.safe_current_a))
        return stages

    def _at_most(self, stage: Stage, safe_a: Callable[[float], float]) -> Stage:
        current_a = stage.direction * safe_a(abs(stage.current_a))
        return self._drivable(replace(stage, current_a=current_a))
