"""The timing of a run: setpoints, readings and rows, stage by stage."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

from drivers import VirtualClock
from protocols.stages import Stage
from station.errors import StationFault
from station.model import CellType
from station.runner.channel import Channel
from station.runner.host import POLL_S, Punctuality
from station.runner.readings import Reader, Reading, Trend, declared_reading_time_s
from station.runner.retries import Incidents, retried
from station.runner.sample_checks import SampleChecks, Setpoint
from station.runner.stage_watch import StageWatch
from station.traces.samples import Phase, Sample

SETTLE_S = 0.02  # no reading starts this soon after a change of setpoint
WAKE_S = 0.2  # of the host's time, between looks at the stop flag
# A cycler with its own beat is listened to this long before a reading is due, and takes this
# long over a command, which it confirms only with its next reading.
BEAT_LEAD_S, BEAT_COMMAND_S = 0.1, 0.3
STALE_S = 0.25  # a step's last reading is taken again if the edge is this much later than planned


class Sequence:
    """Drives the cycler through one stage after another, and raises if it cannot go on.

    `on_reading` takes each checked reading and `on_row` each row to record; neither may block.
    `interrupt` raises when the run has to end. The caller switches the output off.
    """

    def __init__(
        self,
        channel: Channel,
        cell: CellType,
        *,
        on_reading: Callable[[Reading], None],
        on_row: Callable[[Sample], None],
        interrupt: Callable[[], None],
    ) -> None:
        self.excitation_start_s: float | None = None
        self.guard = SampleChecks(cell)
        self.incidents = Incidents(lambda: self.elapsed_s)
        self.watch: StageWatch | None = None
        self._cycler, self._clock = channel.cycler, channel.clock
        self._on_reading, self._on_row, self._interrupt = on_reading, on_row, interrupt
        self._reader = Reader(channel, cell.nominal_capacity_ah, self._pause, self.incidents)
        self._reading_s = declared_reading_time_s(channel)
        self._punctuality = Punctuality(self._clock, self._reading_s, self._beat_s)
        is_virtual = isinstance(channel.clock, VirtualClock)  # so nothing can happen in a wait
        self._wake_s = POLL_S if is_virtual else WAKE_S * getattr(channel.clock, "rate", 1.0)
        self._trend = Trend()
        self._setpoint = Setpoint(0.0)
        self._commands_s: deque[float] = deque(maxlen=9)
        self._step_number = 0
        self._first_phase = Phase.DISCHARGE
        # These are times on the clock. Rows count from the origin.
        self._origin_s = self._read_at_s = self._settled_s = self._clock.now()
        self._next_edge_s: float | None = None

    @property
    def elapsed_s(self) -> float:
        """The time since the output went on."""
        return self._clock.now() - self._origin_s

    @property
    def _beat_s(self) -> float:
        return self._cycler.capabilities.beat_s

    @property
    def phase(self) -> Phase:
        return self.watch.phase if self.watch else self._first_phase

    def begin(self, phase: Phase) -> None:
        """Switch on at no current, and read the cell as it arrived, as a row of this phase."""
        self._first_phase = phase
        self._origin_s = self._read_at_s = self._clock.now()
        self._change(Setpoint(0.0), may_retry=True)
        self._keep(self._read_by(self._clock.now()))

    def run(self, stage: Stage, row_s: float, cut_short: Callable[[], bool]) -> StageWatch:
        """Go through a stage with a row every `row_s`, unless `cut_short` says so sooner."""
        is_step = stage.phase is Phase.EXCITATION
        planned_s = self._next_edge_s if is_step else None
        setpoint = Setpoint(stage.current_a, stage.voltage_v)
        start_s, edge_s = self._change(setpoint, may_retry=not (is_step and stage.is_timed))
        due_s = start_s if planned_s is None else planned_s
        self.watch = watch = StageWatch(stage, due_s - self._origin_s, self.guard)
        if is_step:
            self._step_number += 1
            if self.excitation_start_s is None:
                self.excitation_start_s = edge_s - self._origin_s
        if is_step and stage.is_timed:
            usual_s = min(2 * (edge_s - start_s), self._clock.now() - start_s)
            began_s = edge_s - BEAT_COMMAND_S if self._beat_s else self._clock.now() - usual_s
            self._punctuality.check_edge(self._step_number, began_s - due_s)
        end_s = math.inf if stage.duration_s is None else due_s + stage.duration_s
        sample = self._sample_on_beat if self._beat_s else self._sample
        on_time = sample(due_s, end_s, row_s, lambda r: watch.is_over(r) or cut_short())
        # Steps start on deadlines counted from the first, until the cell decides when one ends.
        self._next_edge_s = end_s if is_step and on_time and stage.is_timed else None
        return watch

    def close(self) -> None:
        self._reader.close()

    def _sample(
        self, start_s: float, end_s: float, row_s: float, is_over: Callable[[Reading], bool]
    ) -> bool:
        """Check and record readings until `end_s`. False if one ended the stage before then."""
        poll_s = row_s / math.ceil(row_s / POLL_S)
        due_s = recorded_s = start_s
        while due_s < end_s or not self._trend.readings:
            due_s = self._next_due_s(due_s, poll_s)
            if end_s - due_s < max(poll_s / 2, self._reader.time_needed_s(self._trend)):
                due_s = end_s
            reading = self._read_by(due_s)
            if self._clock.now() + self._reader.time_needed_s(self._trend) > end_s:
                due_s = end_s
            if record := due_s == end_s or due_s - recorded_s > row_s - poll_s / 2:
                recorded_s = due_s
            self._keep(reading, record=record)
            if is_over(reading):
                if not record:
                    self._record(reading, reading.time_s, reading.voltage_v)
                return False
        self._wait_until(end_s)
        stale_s = STALE_S + 2 * self._reader.time_needed_s(self._trend)
        if self._clock.now() - self._read_at_s > stale_s:
            self._keep(self._read_by(end_s))
        return True

    def _sample_on_beat(
        self, start_s: float, end_s: float, row_s: float, is_over: Callable[[Reading], bool]
    ) -> bool:
        """The same for a cycler that reads when it will: each of its readings, or one a second."""
        poll_s = self._beat_s * max(1, round(min(POLL_S, row_s) / self._beat_s))
        due_s = recorded_s = -math.inf
        while due_s < end_s - 3 * self._reading_s:
            self._wait_until(due_s - BEAT_LEAD_S)
            reading = self._read_by(self._clock.now())
            if record := reading.time_s - recorded_s > row_s - poll_s / 2:
                recorded_s = reading.time_s
            self._keep(reading, record=record)
            if is_over(reading):
                if not record:
                    self._record(reading, reading.time_s, reading.voltage_v)
                return False
            due_s = self._reader.measured_at_s + poll_s
        self._wait_until(end_s)
        return True

    def _next_due_s(self, due_s: float, period_s: float) -> float:
        """The next time on the grid that has not passed. Missed samples are not made up."""
        return due_s + period_s * max(1, math.ceil((self._clock.now() - due_s) / period_s))

    def _change(self, setpoint: Setpoint, *, may_retry: bool) -> tuple[float, float]:
        """Returns when the command was begun and when it took effect, and records the latter.

        A driver switches off after a command that was lost, which would spoil a timed step.
        """

        def command() -> float:
            start_s = self._clock.now()
            if setpoint.voltage_v is None:
                self._cycler.set_current(setpoint.current_a)
            else:
                self._cycler.hold_voltage(setpoint.voltage_v, abs(setpoint.current_a))
            return start_s

        self._pause()
        start_s = retried(command, self._pause, self.incidents) if may_retry else command()
        end_s = self._clock.now()
        self._settled_s = end_s + SETTLE_S
        # A command that takes unusually long was most likely held up while being read back.
        self._commands_s.append(end_s - start_s)
        edge_s = start_s + min(end_s - start_s, median_low(self._commands_s)) / 2
        flowed_until_s = edge_s
        if (changed_s := self._cycler.changed_at_s) is not None:
            edge_s = max(changed_s, start_s)
            reverses = setpoint.current_a * self._setpoint.current_a < 0
            flowed_until_s = start_s if reverses else edge_s
        if self._trend.readings and edge_s > (last := self._trend.readings[-1]).time_s:
            self._record(last, edge_s, self._trend.voltage_at(flowed_until_s))
        self._trend, self._setpoint = Trend(), setpoint
        self.guard.expect(setpoint)
        return start_s, edge_s

    def _read_by(self, due_s: float) -> Reading:
        """A reading that ends just before this time, or as soon after as can be."""
        self._wait_until(max(due_s - self._reader.time_needed_s(self._trend), self._settled_s))
        reading = self._reader.read(self._trend)
        self._pause()
        self._read_at_s = self._clock.now()
        return reading

    def _keep(self, reading: Reading, *, record: bool = True) -> None:
        """Check a reading. One that ends the run is always recorded."""
        if self.watch:
            self.watch.see(reading)
        try:
            self.guard.check(reading, self._trend)
            self._on_reading(reading)
        except StationFault:
            record = True
            raise
        finally:
            if record:
                self._record(reading, reading.time_s, reading.voltage_v)
        self._trend.readings.append(reading)

    def _record(self, reading: Reading, at_s: float, voltage_v: float) -> None:
        # Running at the current limit of a voltage hold is what was asked for.
        limited = reading.limited and self._setpoint.voltage_v is None
        time_s, degc = at_s - self._origin_s, reading.temperature_c
        self._on_row(Sample(time_s, reading.current_a, voltage_v, degc, self.phase, limited))

    def _wait_until(self, deadline_s: float) -> None:
        while (now_s := self._clock.now()) < deadline_s:
            self._pause()
            self._clock.sleep_until(min(deadline_s, now_s + self._wake_s))

    def _pause(self, duration_s: float = 0.0) -> None:
        """Wait this long, and raise if the run has to end or the cell has gone unwatched."""
        if duration_s:
            self._wait_until(self._clock.now() + duration_s)
        self._interrupt()
        timed_step = self.phase is Phase.EXCITATION and self.watch and self.watch.stage.is_timed
        self._punctuality.check_gap(self._read_at_s, exciting=bool(timed_step))
