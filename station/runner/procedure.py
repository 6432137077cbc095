"""The order of a run: its stages, its checkpoints and the move to a leaving charge."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from protocols import Protocol
from protocols.protocol import HALF_CHARGE
from protocols.stages import Stage, closing_stage, compile_stages, leave_stage
from station.model import CellType
from station.results.findings import left_empty, note
from station.runner.cell_match import CellMatch
from station.runner.channel import Channel
from station.runner.checkpoints import Checkpoint, Decider, Decision, RecordedRows
from station.runner.easing import HALF_CURRENT, HALF_HEAT, Easing
from station.runner.gauge import Gauge
from station.runner.host import POLL_S
from station.runner.polled_sequence import PolledSequence
from station.runner.progress import Forecast, Progress, leaving_soc
from station.runner.readings import Reading
from station.runner.sequence import Sequence
from station.runner.stage_watch import StageWatch
from station.runner.thermometer_contact import ThermometerContact
from station.traces.capacity import charged_capacity, measured_capacity, unfinished_ah
from station.traces.samples import Capacity, Outcome, Phase, RunEnd, Sample

LEAVE_TOLERANCE = 0.002  # of the capacity: a cell this near its leaving charge is not moved
LEAVE_MISS = 0.05  # and one that ends this far from it earns a warning
LEAST_LEFT_SOC = 0.15  # what a cell is recharged to, if its test ends when it is empty
JUDGING_REST_S = 30.0  # before the first charge of a cell that was never emptied
NOT_RECHARGED = note(
    "not_recharged",
    "The cell was not recharged. Its resistance is that of a smaller cell, and the test ended too "
    "soon to show its size. Check its label.",
)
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
        max_s: float,
    ) -> None:
        self._channel, self._protocol, self._cell = channel, protocol, cell
        self._publish, self._leave_at = publish, leave_at
        self._sequence = self._new_sequence(interrupt)
        self._as_found = protocol.arrival is not None
        self._max_s = max_s
        self._gauge, self._match = Gauge(cell), CellMatch(cell)
        # The stage in hand, and that of the last reading. The leaving move is one past the last.
        self._number = self._read_in = 0
        self._thermometer = ThermometerContact(cell.nominal_capacity_ah)
        self._rows = RecordedRows()
        self._decider: Decider | None = None
        if on_checkpoint and protocol.has_checkpoints:
            self._decider = Decider(on_checkpoint, channel.clock, self.warn)
        self._asked_at_ah: float | None = None  # on the guard's count, while more are to come
        self._checkpoint_due_s = math.inf
        self._last: Reading | None = None
        self._last_row_s = 0.0
        self._began = self._was_eased = False
        self._capacity: Capacity | None = None
        self._excitation_end_s: float | None = None
        self._first_result_s: float | None = None

    def run(self) -> None:
        self._begin()
        for number, stage in enumerate(self._stages):
            self._number = number
            self._ask_before(stage)
            if self._is_enough():
                break
            self._go_through(stage)
        self._excitation_end_s = self._last_row_s
        if self._decider:
            self._decider.close()
        self._decider, self._number = None, len(self._stages)
        self._leave(self._leaving_soc())

    def wind_up(self) -> None:
        """Record what a cycler that has been switched off has still to give."""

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
            capacity=self._capacity,
            warnings=(*self._warnings(), *self._gauge.warnings),
        )

    def warn(self, text: str) -> None:
        """Keep a warning with the run."""
        self._sequence.incidents.add(text)

    @property
    def elapsed_s(self) -> float:
        return self._sequence.elapsed_s

    def _new_sequence(self, interrupt: Callable[[], None]) -> Sequence | PolledSequence:
        channel, cell = self._channel, self._cell
        return Sequence(
            channel, cell, on_reading=self._on_reading, on_row=self._on_row, interrupt=interrupt
        )

    def _begin(self) -> None:
        self._plan(HALF_CHARGE)
        self._began = True
        self._sequence.begin(self._stages[0].phase)

    def _plan(self, arrival_soc: float) -> None:
        self._stages = compile_stages(self._protocol, self._cell, arrival_soc)
        leave_at = leaving_soc(self._protocol, self._leave_at)
        self._forecast = Forecast(self._stages, self._cell, leave_at, self._gauge.held_ah)

    def _go_through(self, stage: Stage) -> None:
        if self._as_found and stage.phase is Phase.MEASURING_DISCHARGE:
            stage = closing_stage(stage, self._cell, self._sequence.guard.charge_ah)
        if stage.phase is Phase.DISCHARGE or (self._as_found and stage.current_a):
            watch = self._run_eased(stage)
        else:
            watch = self._sequence.run(stage, self._row_s(stage), self._is_enough)
        self._conclude(stage, watch)

    def _conclude(self, stage: Stage, watch: StageWatch) -> None:
        """Take what the end of a stage tells of the cell."""
        assert self._last is not None
        self._gauge.finished(stage, self._last, watch.passed_ah, tapered=watch.tapered)
        if stage.phase is Phase.REST and self._number > 0:
            self._match.check_before_charge(emptied=True)
        if watch.tapered and stage.phase is Phase.MEASURING_DISCHARGE:
            self._capacity = measured_capacity(self._rows)
        elif watch.tapered and stage.phase is Phase.CHARGE and self._as_found:
            self._capacity = charged_capacity(self._rows)
            self._gauge.capacity_ah = self._capacity.capacity_ah
            self._gauge.held_ah += unfinished_ah([r for r in self._rows if r.phase is Phase.HOLD])
        if self._capacity:
            self._match.measured(self._capacity.capacity_ah)

    def _row_s(self, stage: Stage) -> float:
        conditioning = stage.phase in (Phase.DISCHARGE, Phase.REST)
        return POLL_S if conditioning else self._protocol.sample_period_s

    def _run_eased(self, stage: Stage) -> StageWatch:
        """Go through a stage, and more gently from wherever the cell may overheat."""
        share = HALF_HEAT if self._as_found else None if stage.holds else HALF_CURRENT
        has_thermometer = self._channel.temperature_meter is not None
        easing = Easing(stage, self._cell, self._match, share, has_thermometer=has_thermometer)

        def must_ease() -> bool:
            assert self._last is not None
            return easing.lowers(self._last.temperature_c)

        if self._was_eased and easing.lowers(None):
            stage = self._drivable(replace(stage, current_a=stage.direction * easing.current_a))
        while True:
            was_a = easing.current_a
            watch = self._sequence.run(
                stage, self._row_s(stage), lambda: self._is_enough() or must_ease()
            )
            if easing.current_a == was_a:
                return watch
            stage = self._drivable(watch.remainder(easing.current_a, self.elapsed_s))
            if not self._was_eased:
                verb = "charge" if stage.direction > 0 else "discharge"
                self.warn(
                    f"{easing.reason}, so its {verb} went on at {abs(stage.current_a):.3g} A."
                )
            self._was_eased = True

    def _leaving_soc(self) -> float | None:
        """Where to leave the cell. A test that ends early moves it only if asked, or if empty."""
        if self._capacity:
            return leaving_soc(self._protocol, self._leave_at)
        if self._leave_at is None and self._as_found and left_empty(self._gauge.soc):
            return LEAST_LEFT_SOC
        return self._leave_at

    def _leave(self, soc: float | None) -> None:
        if soc is None:
            return
        charge_ah = soc * self._gauge.capacity_ah - self._gauge.held_ah
        if charge_ah > 0 and self._match.may_be_smaller:
            self.warn(NOT_RECHARGED)
            return
        if abs(charge_ah) > LEAVE_TOLERANCE * self._gauge.capacity_ah:
            move = self._drivable(leave_stage(self._stages, self._cell, charge_ah))
            if charge_ah > 0 and not self._match.judged:
                self._go_through(Stage(move.name, Phase.LEAVE, 0.0, duration_s=JUDGING_REST_S))
                self._match.check_before_charge(emptied=False)
            self._go_through(move)
        if (left := self._gauge.soc) is not None and abs(left - soc) > LEAVE_MISS:
            self.warn(
                f"The cell is left about {100 * left:.0f} % charged, not the {100 * soc:.0f} % "
                "that was asked for: it holds less than the station took it to."
            )

    def _drivable(self, stage: Stage) -> Stage:
        """A stage of the station's own, at no less than the cycler can drive."""
        least_a = self._channel.cycler.capabilities.min_current_a
        return replace(stage, current_a=stage.direction * max(abs(stage.current_a), least_a))

    def _ask_before(self, stage: Stage) -> None:
        """The checkpoints that fall between stages: after the steps, when empty and when full."""
        if stage.phase is Phase.FULL_REST:
            self._ask(full=True)
        elif stage.phase is Phase.CHARGE or (stage.phase is Phase.DISCHARGE and self._as_found):
            # Steps that soon met a limit showed little, so the first result waits out their time.
            if self._last_row_s < self._forecast.steps_end_s - POLL_S:
                self._checkpoint_due_s = self._forecast.steps_end_s
            else:
                self._ask(full=False)

    def _ask(self, *, full: bool) -> None:
        if self._decider is None or self._decider.decision.enough:
            return
        self._checkpoint_due_s = self._max_s if self._last_row_s < self._max_s else math.inf
        self._asked_at_ah = None if full else self._sequence.guard.charge_ah
        self._decider.ask(Checkpoint(self._rows.trace(self._sequence.excitation_start_s), full))

    def _to_checkpoint_ah(self) -> float:
        """The charge that has yet to pass, either way, before the next checkpoint."""
        if self._asked_at_ah is None:
            return math.inf
        assert self._protocol.cycle and self._protocol.cycle.checkpoint_every
        every_ah = self._protocol.cycle.checkpoint_every * self._cell.nominal_capacity_ah
        return max(every_ah - abs(self._sequence.guard.charge_ah - self._asked_at_ah), 0.0)

    def _is_enough(self) -> bool:
        """Whether the test is to end here. This also asks at each checkpoint within a stage.

        A run that has measured the capacity goes on to its end if it has time, to serve as a check.
        """
        if self._decider is None:
            return False
        if not self._to_checkpoint_ah() or self._last_row_s >= self._checkpoint_due_s:
            self._ask(full=False)
        decision = self._decider.poll()
        if self._first_result_s is None and self._decider.answered:
            self._first_result_s = self.elapsed_s
        self._gauge.estimated(decision.capacity_ah)
        return self._last_row_s >= self._max_s if self._capacity else decision.enough

    def _on_reading(self, reading: Reading) -> None:
        phase = self._sequence.phase
        self._gauge.add(reading, self._sequence.guard.charge_ah, phase)
        if self._last is None:
            self._plan(self._gauge.arrival_soc or 0.0)
        self._last, self._read_in = reading, self._number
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
                self._forecast.is_exact(self._read_in),
                self._gauge.soc,
                self._warnings(),
            )
        )

    def _warnings(self) -> tuple[str, ...]:
        sources = (self._sequence.incidents, self._match, self._thermometer)
        fallbacks = (note("instrument_fallback", text) for text in self._channel.fallbacks)
        return (*fallbacks, *(text for each in sources for text in each.warnings))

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
        if self._decider and self._asked_at_ah is not None:
            return min(left_s, self._to_checkpoint_ah() * 3600 / max(abs(row.current_a), 1e-9))
        if self._decider and row.time_s <= self._forecast.steps_end_s:
            return self._forecast.steps_end_s - row.time_s
        if row.phase is Phase.LEAVE:
            return left_s
        deciding = self._decider is not None and row.phase in _BEFORE_CHECKPOINTS
        return left_s + self._forecast.after_s(self._read_in, to_checkpoint=deciding)
