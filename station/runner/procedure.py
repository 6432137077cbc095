"""The order of a run: its stages, its checkpoints and the move to a leaving charge."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from protocols import Protocol
from protocols.stages import Stage, compile_stages, leave_stage
from station.model import CellType
from station.results.findings import note
from station.runner.cell_match import CellMatch
from station.runner.channel import Channel
from station.runner.checkpoints import Checkpoint, Decider, Decision, RecordedRows
from station.runner.gauge import Gauge
from station.runner.host import POLL_S
from station.runner.progress import Forecast, Progress, leaving_soc
from station.runner.readings import Reading
from station.runner.sequence import Sequence
from station.runner.stage_watch import StageWatch
from station.runner.thermometer_contact import ThermometerContact
from station.traces.capacity import measured_capacity
from station.traces.samples import Outcome, Phase, RunEnd, Sample

WARM_MARGIN_K = 5.0
LEAVE_TOLERANCE = 0.002  # of the capacity: a cell this near its leaving charge is not moved
LEAVE_MISS = 0.05  # and one that ends this far from it earns a warning
_BEFORE_CHECKPOINTS = (Phase.DISCHARGE, Phase.HOLD, Phase.REST, Phase.EXCITATION)


class Procedure:
    """Takes a cell through a protocol, and raises if it cannot finish.

    `publish` takes each row and must not block. `interrupt` raises when the run has to end.
    """

    def __init__(
        self,
        channel: Channel,
        protocol: Protocol,
        cell: CellType,
        publish: Callable[[Progress], None],
        interrupt: Callable[[], None],
        on_checkpoint: Callable[[Checkpoint], Decision] | None,
        leave_at: float | None,
    ) -> None:
        self._channel, self._protocol, self._cell = channel, protocol, cell
        self._publish, self._leave_at = publish, leave_at
        self._sequence = Sequence(
            channel, cell, on_reading=self._on_reading, on_row=self._on_row, interrupt=interrupt
        )
        self._stages = compile_stages(protocol, cell)
        self._numbers = {id(stage): number for number, stage in enumerate(self._stages)}
        self._gauge, self._match = Gauge(cell), CellMatch(cell)
        self._thermometer = ThermometerContact(cell.nominal_capacity_ah)
        self._rows = RecordedRows()
        self._decider: Decider | None = None
        if on_checkpoint and protocol.has_checkpoints:
            self._decider = Decider(on_checkpoint, channel.clock, self.warn)
        self._next_checkpoint_ah = math.inf  # on the guard's count
        self._last: Reading | None = None
        self._last_row_s = 0.0
        self._began = self._measured = False
        self._excitation_end_s: float | None = None
        self._first_result_s: float | None = None

    def run(self) -> None:
        self._began = True
        self._sequence.begin()
        for stage in self._stages:
            if stage.phase is Phase.CHARGE:
                self._ask(full=False)
            elif stage.phase is Phase.FULL_REST:
                self._ask(full=True)
            if self._is_enough():
                break
            self._go_through(stage)
        self._excitation_end_s = self._last_row_s
        if self._decider:
            self._decider.close()
        self._decider = None
        self._leave(
            leaving_soc(self._protocol, self._leave_at) if self._measured else self._leave_at
        )

    def end(self, outcome: Outcome, reason: str, *, confirmed_off: bool, off_s: float) -> RunEnd:
        """How the run ended. `off_s` is the `elapsed_s` at which the output went off."""
        self._sequence.close()
        if self._decider:
            self._decider.close()
        return RunEnd(
            outcome,
            reason,
            confirmed_off,
            self._sequence.excitation_start_s,
            self._excitation_end_s,
            duration_s=off_s if self._began else None,
            first_result_s=self._first_result_s,
            left_at_soc=self._gauge.soc,
            capacity=measured_capacity(self._rows) if self._measured else None,
            warnings=(*self._warnings(), *self._gauge.warnings),
        )

    def warn(self, text: str) -> None:
        """Keep a warning with the run."""
        self._sequence.incidents.add(text)

    @property
    def elapsed_s(self) -> float:
        return self._sequence.elapsed_s

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast(self._stages, self._cell, leaving_soc(self._protocol, self._leave_at))

    def _go_through(self, stage: Stage) -> None:
        conditioning = stage.phase in (Phase.DISCHARGE, Phase.REST)
        row_s = POLL_S if conditioning else self._protocol.sample_period_s
        if stage.phase is Phase.DISCHARGE:
            watch = self._empty(stage)
        else:
            watch = self._sequence.run(stage, row_s, self._is_enough)
        assert self._last is not None
        self._gauge.finished(stage, self._last, watch.passed_ah, tapered=watch.tapered)
        if stage.phase is Phase.REST:
            self._match.check_before_charge()
        self._measured |= stage.phase is Phase.MEASURING_DISCHARGE and watch.tapered

    def _empty(self, stage: Stage) -> StageWatch:
        """The first discharge, which goes on more gently if the cell may overheat."""
        watch = self._sequence.run(stage, POLL_S, lambda: self._gentler(stage) is not None)
        assert self._last is not None
        if watch.is_over(self._last) or (gentler := self._gentler(stage)) is None:
            return watch
        current_a, why = gentler
        stage = self._drivable(replace(stage, current_a=-current_a))
        self.warn(f"{why}, so its discharge went on at {-stage.current_a:.3g} A.")
        return self._sequence.run(stage, POLL_S, lambda: False)

    def _gentler(self, stage: Stage) -> tuple[float, str] | None:
        """A lower current for the first discharge and the reason, if the cell needs one."""
        assert self._last is not None
        warm_c = self._cell.limits.max_temperature_c - WARM_MARGIN_K
        if self._last.temperature_c is not None:
            is_warm = not stage.holds and self._last.temperature_c >= warm_c
            return (-stage.current_a / 2, f"The cell reached {warm_c:g} degC") if is_warm else None
        safe_a = self._match.safe_discharge_a(-stage.current_a)
        if self._channel.temperature_meter is None and safe_a < -stage.current_a:
            return safe_a, "The cell's resistance is high and no thermometer guards it"
        return None

    def _leave(self, soc: float | None) -> None:
        if soc is None:
            return
        charge_ah = soc * self._gauge.capacity_ah - self._gauge.held_ah
        if abs(charge_ah) > LEAVE_TOLERANCE * self._gauge.capacity_ah:
            self._go_through(self._drivable(leave_stage(self._stages, self._cell, charge_ah)))
        if (left := self._gauge.soc) is not None and abs(left - soc) > LEAVE_MISS:
            self.warn(
                f"The cell is left about {100 * left:.0f} % charged, not the {100 * soc:.0f} % "
                "that was asked for: it holds less than the station took it to."
            )

    def _drivable(self, stage: Stage) -> Stage:
        """A stage of the station's own, at no less than the cycler can drive."""
        least_a = self._channel.cycler.capabilities.min_current_a
        return replace(stage, current_a=stage.direction * max(abs(stage.current_a), least_a))

    def _ask(self, *, full: bool) -> None:
        if self._decider is None or self._decider.decision.enough:
            return
        assert self._protocol.cycle and self._protocol.cycle.checkpoint_every
        every_ah = self._protocol.cycle.checkpoint_every * self._cell.nominal_capacity_ah
        self._next_checkpoint_ah = math.inf if full else self._sequence.guard.charge_ah + every_ah
        self._decider.ask(Checkpoint(self._rows.trace(self._sequence.excitation_start_s), full))

    def _is_enough(self) -> bool:
        """Whether the caller has ended the test. This also asks at each further share of charge."""
        if self._decider is None:
            return False
        if self._sequence.guard.charge_ah >= self._next_checkpoint_ah:
            self._ask(full=False)
        decision = self._decider.poll()
        if self._first_result_s is None and self._decider.answered:
            self._first_result_s = self.elapsed_s
        self._gauge.estimated(decision.capacity_ah)
        return decision.enough

    def _on_reading(self, reading: Reading) -> None:
        self._last, phase = reading, self._sequence.phase
        self._gauge.add(reading, self._sequence.guard.charge_ah, phase)
        self._thermometer.add(reading, phase)
        self._match.add(reading, self._sequence.guard.charge_ah, phase)

    def _on_row(self, row: Sample) -> None:
        self._last_row_s, start_s = row.time_s, self._sequence.excitation_start_s
        if self._protocol.cycle and row.phase is not Phase.LEAVE:
            self._rows.add(row)
        self._publish(
            Progress(
                row.phase,
                row,
                row.time_s,
                self._left_s(row),
                None if start_s is None else row.time_s - start_s,
                self._is_exact(),
                self._gauge.soc,
                self._warnings(),
            )
        )

    def _warnings(self) -> tuple[str, ...]:
        sources = (self._sequence.incidents, self._match, self._thermometer)
        fallbacks = (note("instrument_fallback", text) for text in self._channel.fallbacks)
        return (*fallbacks, *(text for each in sources for text in each.warnings))

    def _stage_number(self) -> int:
        """Which of the protocol's stages is in hand; one past the last for the leaving move."""
        watch = self._sequence.watch
        if watch is None or watch.stage.phase is Phase.DISCHARGE:
            return 0
        return self._numbers.get(id(watch.stage), len(self._stages))

    def _is_exact(self) -> bool:
        return self._forecast.is_exact(self._stage_number())

    def _left_s(self, row: Sample) -> float:
        watch, held_ah = self._sequence.watch, self._gauge.held_ah
        if watch is None:
            left_s = self._forecast.stage_s(self._stages[0], held_ah)
        else:
            holding_a = None if watch.held_since_s is None else row.current_a
            spent_s = row.time_s - watch.start_s
            left_s = self._forecast.stage_s(
                watch.stage, held_ah, spent_s, watch.passed_ah, holding_a
            )
        if self._decider and row.phase in (Phase.CHARGE, Phase.FULL_HOLD):
            ahead_ah = max(self._next_checkpoint_ah - self._sequence.guard.charge_ah, 0.0)
            return min(left_s, ahead_ah * 3600 / max(row.current_a, 1e-9))
        if row.phase is Phase.LEAVE:
            return left_s
        deciding = self._decider is not None and row.phase in _BEFORE_CHECKPOINTS
        return left_s + self._forecast.after_s(self._stage_number(), to_checkpoint=deciding)
