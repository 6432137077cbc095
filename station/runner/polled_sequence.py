"""A run on a cycler that keeps its own time: its stages go as a schedule, and its rows are polled.

The schedule holds all that is still to come, so that it ends well with no computer. Where the
station decides otherwise, it stops that schedule and starts another.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from drivers import InstrumentError
from drivers.scheduled import Row, ScheduledCycler
from protocols.stages import Phase, Stage
from station.errors import StationFault
from station.files.exports.schedule import schedule_of
from station.model import CellType
from station.runner.channel import Channel
from station.runner.host import POLL_S
from station.runner.ledger import Ledger, Started
from station.runner.readings import Reading, Trend
from station.runner.retries import Incidents, retried
from station.runner.sample_checks import SampleChecks, Setpoint
from station.runner.sequence import WAKE_S
from station.runner.stage_watch import StageWatch
from station.traces.samples import Sample

T = TypeVar("T")

ASK_EVERY_S, HURRIED_S = 2.0, 0.25  # the second while it is behind, or has been stopped
BEHIND_S = 30.0
SILENCE_S = 120.0  # the cell is in the cycler's care, so a lost link is waited out for this long
FIRST_REST_S, LAST_REST_S = 1.0, 10.0  # with which every schedule begins and ends
UNSETTLED_S = 0.5  # rows this early in a step are kept, but not judged
NOTICE_S = 15.0  # a rest is judged this long before its end, so that a charge can be prevented
SHORT_S = 1.5  # a timed step that lacks this much of its time has met its voltage
APART_S = 0.001  # a step's first row has the time of the last step's last


@dataclass(frozen=True)
class Callbacks:
    """As for `Sequence`. `ahead` gives the stages that are to follow one, to the very end."""

    on_reading: Callable[[Reading], None]
    on_row: Callable[[Sample], None]
    interrupt: Callable[[], None]
    ahead: Callable[[Stage], list[Stage]]


class PolledSequence:
    """Stands in for `Sequence`. Times are the cycler's. Every schedule is entered in the ledger."""

    def __init__(self, channel: Channel, cell: CellType, ledger: Ledger, calls: Callbacks) -> None:
        assert isinstance(channel.cycler, ScheduledCycler)
        self.excitation_start_s: float | None = None
        self.elapsed_s = 0.0
        self.phase = Phase.DISCHARGE
        self.guard = SampleChecks(cell)
        self.incidents = Incidents(lambda: self.elapsed_s)
        self.watch: StageWatch | None = None
        self._cycler, self._clock, self._cell = channel.cycler, channel.clock, cell
        self._ledger, self._calls = ledger, calls
        self._unfollowed = deque(ledger.schedules)
        self._started = Started([], 0.0, 0)
        self._owners: list[int] = []
        self._rows: deque[Row] = deque()
        self._trend, self._last = Trend(), Reading(0.0, 0.0, 0.0, 0.0, 0.0, None, False)
        self._entered = self._next = 0  # the stage of the last row, and the one that is due
        self._ending: str | None = None
        self._heard_s = self._asked_s = self._halted_s = self._clock.now()
        self._is_behind = self._is_stopped = False

    def begin(self, phase: Phase) -> None:
        """Read the cell as it arrived, as a row of this phase."""
        ledger, self.phase, self._heard_s = self._ledger, phase, self._clock.now()
        if ledger.is_resumed:
            self._cycler.follow(0, ledger.run_id)  # so that a stop finds its test from now on
        if ledger.arrival_v is None:
            ledger.arrival_v = self._patiently(self._cycler.open_circuit_voltage)
        voltage_v = ledger.arrival_v
        self._keep(replace(self._last, voltage_v=voltage_v, cycler_voltage_v=voltage_v), True)

    def run(self, stage: Stage, row_s: float, cut_short: Callable[[], bool]) -> StageWatch:
        """Follow a stage to its end, unless `cut_short` says so sooner.

        Rows that are long past, as after the computer has slept, are too old to decide on.
        """
        due = self._started.stages[self._next : self._next + 1]
        is_due = any((each.name, each.phase) == (stage.name, stage.phase) for each in due)
        if not (is_due and (due[0].current_a == stage.current_a or self._is_behind)):
            self._reschedule(stage, min(row_s, POLL_S))
        number, self._next, wanted_ah = self._next, self._next + 1, stage.until_charge_ah
        while (row := self._peek()) and self._owners[row.step] <= number:
            self._take(judge=True)
            if self._entered < number or self.watch is None or self._is_behind:
                continue
            has_passed = wanted_ah is not None and self.watch.passed_ah >= wanted_ah
            if cut_short() or (has_passed and wanted_ah != self.watch.stage.until_charge_ah):
                self._next = len(self._started.stages)
                return self.watch
            if stage.phase is Phase.REST and row.step_s > (stage.duration_s or 0.0) - NOTICE_S > 0:
                return self.watch
        watch = self._enter(number, self.elapsed_s)
        if row is not None:
            self._check_end(watch)
        elif not (self._unfollowed or self._is_past_measuring(stage)):
            raise StationFault(self._ending or "The cycler's test ended before its last step.")
        return watch

    def upcoming(self) -> Stage | None:
        """For a run that is being collected: the next stage that the cycler went through."""
        while (row := self._peek()) is None or self._next >= len(self._started.stages):
            if row is not None:
                self._take(judge=True)
            elif self._unfollowed:
                self._take_up(self._unfollowed.popleft())
            else:
                return None
        return self._started.stages[self._next]

    def halt(self) -> None:
        """Stop the schedule, and go through the rows that it has still to give."""
        if not self._is_stopped:
            self._cycler.output_off()
            self._halted_s, self._is_stopped = self._clock.now(), True
        while self._peek():
            self._take(judge=True)
        self._next = len(self._started.stages)

    def wind_up(self) -> None:
        """Once the cycler is stopped, record the rows that it had still to give."""
        self._calls = replace(self._calls, interrupt=lambda: None)
        self._heard_s, self._is_stopped = self._clock.now() - SILENCE_S * 3 / 4, True
        with suppress(InstrumentError, StationFault):
            while self._peek():
                self._take(judge=False)

    def close(self) -> None:
        """There is no thermometer to close."""

    def _is_past_measuring(self, stage: Stage) -> bool:
        """Whether a run that is being collected is whole, even if its test ends in this stage."""
        ledger = self._ledger
        return ledger.is_resumed and (stage.phase is Phase.LEAVE or ledger.measured_s is not None)

    def _reschedule(self, stage: Stage, row_s: float) -> None:
        self.halt()
        stages = [
            Stage("the start of a schedule", stage.phase, 0.0, duration_s=FIRST_REST_S),
            stage,
            *self._calls.ahead(stage),
            Stage("the end of the schedule", Phase.LEAVE, 0.0, duration_s=LAST_REST_S),
        ]
        self._calls.interrupt()
        self._heard_s = self._clock.now()
        before, _ = self._patiently(self._cycler.last_test)
        started = Started(stages, self.elapsed_s + self._clock.now() - self._halted_s, before)
        self._ledger.schedules.append(started)
        self._ledger.save()
        schedule, _ = schedule_of(stages, self._cell, row_s, f"Run {self._ledger.run_id}")
        started.test = self._patiently(lambda: self._cycler.start(schedule, self._ledger.run_id))
        self._ledger.save()
        self._take_up(started)

    def _take_up(self, started: Started) -> None:
        """A process that died as it started a test did not learn the test's number."""
        if started.test is None:
            test, barcode = self._patiently(self._cycler.last_test)
            started.test = test if test != started.after and barcode == self._ledger.run_id else 0
        self._cycler.follow(started.test, self._ledger.run_id)
        _, self._owners = schedule_of(started.stages, self._cell, POLL_S, "")
        self._started, self._entered, self._next, self._ending = started, -1, 1, None
        self._heard_s, self._is_stopped, self._is_behind = self._clock.now(), False, False

    def _peek(self) -> Row | None:
        """The next row, waiting for it if need be. None once the test has given its last."""
        while not self._rows and self._owners and self._ending is None:
            every_s = HURRIED_S if self._is_behind or self._is_stopped else ASK_EVERY_S
            self._pause(self._asked_s + every_s - self._clock.now())
            self._rows.extend(self._patiently(self._cycler.rows))
            span_s = self._rows[-1].time_s - self._rows[0].time_s if self._rows else 0.0
            self._is_behind = span_s > BEHIND_S
            if self._rows:
                self._heard_s = self._clock.now()
            else:
                self._ending = self._patiently(self._cycler.ending)
        if self._rows and self._rows[0].step >= len(self._owners):
            raise StationFault("The cycler's test has other steps than the station gave it.")
        return self._rows[0] if self._rows else None

    def _take(self, *, judge: bool) -> None:
        row = self._rows.popleft()
        time_s = max(self._started.start_s + row.time_s, self.elapsed_s + APART_S)
        watch = self._enter(self._owners[row.step], time_s - row.step_s)
        reading = Reading(time_s, 0.0, row.current_a, row.voltage_v, row.voltage_v, None, False)
        if row.step_s >= UNSETTLED_S:
            watch.see(reading)
        self.phase = watch.phase
        self._keep(reading, judge and row.step_s >= UNSETTLED_S)

    def _enter(self, number: int, start_s: float) -> StageWatch:
        if number > self._entered or self.watch is None:
            stage, self._entered = self._started.stages[number], number
            self.watch, self._trend = StageWatch(stage, start_s, self.guard), Trend()
            self.guard.expect(Setpoint(stage.current_a, stage.voltage_v))
            if stage.phase is Phase.EXCITATION and self.excitation_start_s is None:
                self.excitation_start_s = start_s
        return self.watch

    def _keep(self, reading: Reading, judge: bool) -> None:
        self.elapsed_s, self._last = reading.time_s, reading
        try:
            if judge:
                self.guard.check(reading, self._trend)
                self._calls.on_reading(reading)
                self._trend.readings.append(reading)
        finally:
            row = Sample(reading.time_s, reading.current_a, reading.voltage_v, None, self.phase)
            self._calls.on_row(row)

    def _check_end(self, watch: StageWatch) -> None:
        """A cycler goes on to its next step whichever limit ended the last."""
        stage, spent_s = watch.stage, self.elapsed_s - watch.start_s
        must_last = stage.is_timed and stage.until_voltage_v is None
        if must_last and spent_s < (stage.duration_s or 0.0) - SHORT_S:
            raise StationFault(
                f"The cell met its voltage limit {spent_s:.0f} s into {stage.name}. Check the "
                "contacts, or use a gentler protocol."
            )
        watch.ended_by_cycler(self._last)

    def _patiently(self, exchange: Callable[[], T]) -> T:
        def noted() -> T:
            was_s, self._asked_s = self._asked_s, self._clock.now()
            if self._asked_s - was_s > SILENCE_S:  # the computer has slept
                self._heard_s = self._asked_s
            return exchange()

        return retried(noted, self._pause, self.incidents)

    def _pause(self, duration_s: float) -> None:
        """Wait, and raise if the run has to end."""
        end_s = self._clock.now() + duration_s
        self._calls.interrupt()
        while (now_s := self._clock.now()) < end_s:
            self._clock.sleep_until(min(end_s, now_s + WAKE_S * getattr(self._clock, "rate", 1.0)))
            self._calls.interrupt()
        if self._asked_s > self._heard_s + SILENCE_S:
            raise StationFault(
                f"The cycler has given no row for {SILENCE_S:g} s. Look at its channel and its "
                "connection in its own program."
            )
