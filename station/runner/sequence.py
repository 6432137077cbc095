"""The order and timing of a run: discharge, hold, rest, excitation."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

from protocols import Protocol
from station.errors import StationFault
from station.model import CellType
from station.runner.channel import Channel
from station.runner.host import POLL_S, Punctuality
from station.runner.progress import Progress, expected_duration_s, left_from_hold_s, resting_soc
from station.runner.readings import Reader, Reading, Trend, declared_reading_time_s
from station.runner.sample_checks import SampleChecks, Setpoint
from station.traces.samples import Phase, Sample

SETTLE_S = 0.02  # no reading starts this soon after a change of setpoint
WAKE_S = 0.2  # of the host's time, between looks at the stop flag
STALE_S = 0.25  # a step's last reading is taken again if the edge is this much later than planned
HOLD_ENDS_AFTER = 3  # readings in a row below the threshold, so that noise does not end it


class Sequence:
    """Drives one run, and raises if it cannot finish. The caller switches the output off.

    `publish` takes each row and must not block. `interrupt` raises when the run has to end.
    """

    def __init__(
        self,
        channel: Channel,
        protocol: Protocol,
        cell: CellType,
        publish: Callable[[Progress], None],
        interrupt: Callable[[], None],
    ) -> None:
        self.excitation_start_s: float | None = None
        self._cycler, self._clock = channel.cycler, channel.clock
        self._protocol, self._cell = protocol, cell
        self._publish, self._interrupt = publish, interrupt
        self._guard = SampleChecks(cell)
        self._reader = Reader(channel, cell.nominal_capacity_ah, self._checkpoint)
        self._punctuality = Punctuality(channel.clock, declared_reading_time_s(channel))
        self._wake_s = WAKE_S * getattr(channel.clock, "rate", 1.0)
        self._trend = Trend()
        self._phase = Phase.DISCHARGE
        self._commands_s: deque[float] = deque(maxlen=9)
        self._arrival_soc: float | None = None
        # These are times on the clock. Rows count from the origin.
        self._origin_s = self._read_at_s = self._settled_s = self._end_s = self._clock.now()

    def run(self) -> None:
        self._origin_s = self._read_at_s = self._clock.now()
        self._change(Setpoint(0.0))
        self._keep(self._read_by(self._clock.now()))
        self._empty()
        self._rest()
        self._excite()

    def _empty(self) -> None:
        """One setpoint does both discharge and hold, so the cycler itself stops at the limit."""
        conditioning, capacity_ah = self._protocol.conditioning, self._cell.nominal_capacity_ah
        until_a = conditioning.hold_until.amperes(capacity_ah)
        limit_v = self._cell.limits.min_voltage_v
        start_s, _ = self._change(Setpoint(-conditioning.discharge.amperes(capacity_ah), limit_v))
        due_s, give_up_s, low = start_s, math.inf, 0
        while low < HOLD_ENDS_AFTER:
            due_s = self._next_due_s(due_s, POLL_S)
            reading = self._read_by(due_s)
            holding = self._guard.holding(reading)
            low = low + 1 if holding and abs(reading.current_a) <= until_a else 0
            tapering = holding and not self._guard.at_full_current(reading)
            if tapering and self._phase is Phase.DISCHARGE:
                self._phase, give_up_s = Phase.HOLD, reading.time_s + conditioning.max_hold_s
            self._keep(reading)
            if reading.time_s > give_up_s and not low:
                raise StationFault(
                    f"After {conditioning.max_hold_s:g} s at {limit_v:g} V the current is still "
                    f"{abs(reading.current_a):.3f} A, not {until_a:g} A. Check the cell type and "
                    "the contacts, or raise max_hold_s."
                )

    def _rest(self) -> None:
        start_s, _ = self._change(Setpoint(0.0))
        end_s = start_s + self._protocol.conditioning.rest_s
        self._phase, self._end_s = Phase.REST, end_s + self._protocol.duration_s
        self._sample(start_s, end_s, POLL_S, POLL_S)

    def _excite(self) -> None:
        period_s = self._protocol.sample_period_s
        poll_s = period_s / math.ceil(period_s / POLL_S)
        steps = self._protocol.excitation(self._cell.nominal_capacity_ah)
        due_s = math.nan
        for number, (current_a, duration_s) in enumerate(steps, 1):
            start_s, edge_s = self._change(Setpoint(current_a))
            if number == 1:
                due_s, self.excitation_start_s = start_s, edge_s - self._origin_s
                self._phase, self._end_s = Phase.EXCITATION, start_s + self._protocol.duration_s
            usual_s = 2 * (edge_s - start_s)
            self._punctuality.check_edge(number, self._clock.now() - usual_s - due_s)
            self._sample(due_s, due_s + duration_s, poll_s, period_s)
            due_s += duration_s

    def _sample(self, start_s: float, end_s: float, poll_s: float, row_s: float) -> None:
        """Check a reading every `poll_s`, record one every `row_s`, and return at `end_s`."""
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
        self._wait_until(end_s)
        stale_s = STALE_S + 2 * self._reader.time_needed_s(self._trend)
        if self._clock.now() - self._read_at_s > stale_s:
            self._keep(self._read_by(end_s))

    def _next_due_s(self, due_s: float, period_s: float) -> float:
        """The next time on the grid that has not passed. Missed samples are not made up."""
        return due_s + period_s * max(1, math.ceil((self._clock.now() - due_s) / period_s))

    def _change(self, setpoint: Setpoint) -> tuple[float, float]:
        """Returns when the command was begun and when it took effect, and records the latter."""
        self._checkpoint()
        start_s = self._clock.now()
        if setpoint.voltage_v is None:
            self._cycler.set_current(setpoint.current_a)
        else:
            self._cycler.hold_voltage(setpoint.voltage_v, abs(setpoint.current_a))
        end_s = self._clock.now()
        self._settled_s = end_s + SETTLE_S
        # A command that takes unusually long was most likely held up while being read back.
        self._commands_s.append(end_s - start_s)
        edge_s = start_s + min(end_s - start_s, median_low(self._commands_s)) / 2
        if self._trend.readings and edge_s > (last := self._trend.readings[-1]).time_s:
            self._record(last, edge_s, self._trend.voltage_at(edge_s))
        self._trend = Trend()
        self._guard.expect(setpoint)
        return start_s, edge_s

    def _read_by(self, due_s: float) -> Reading:
        """A reading that ends just before this time, or as soon after as can be."""
        self._wait_until(max(due_s - self._reader.time_needed_s(self._trend), self._settled_s))
        reading = self._reader.read(self._trend)
        self._checkpoint()
        self._read_at_s = self._clock.now()
        return reading

    def _keep(self, reading: Reading, *, record: bool = True) -> None:
        """Check a reading. One that ends the run is always recorded."""
        try:
            self._guard.check(reading, self._trend)
        except StationFault:
            record = True
            raise
        finally:
            if record:
                self._record(reading, reading.time_s, reading.voltage_v)
        self._trend.readings.append(reading)

    def _record(self, reading: Reading, at_s: float, voltage_v: float) -> None:
        time_s, start_s = at_s - self._origin_s, self.excitation_start_s
        sample = Sample(
            time_s,
            reading.current_a,
            voltage_v,
            reading.temperature_c,
            self._phase,
            # Discharging at the current limit of a voltage hold is what was asked for.
            limited=reading.limited and self._phase in (Phase.REST, Phase.EXCITATION),
        )
        excitation_time_s = None if start_s is None else time_s - start_s
        left_s = self._left_s(reading, at_s)
        self._publish(Progress(self._phase, sample, time_s, left_s, excitation_time_s))

    def _left_s(self, reading: Reading, at_s: float) -> float:
        if self._phase is Phase.HOLD:
            return left_from_hold_s(self._protocol, self._cell, reading.current_a)
        if self._phase is not Phase.DISCHARGE:
            return max(self._end_s - at_s, 0.0)
        if self._arrival_soc is None:
            self._arrival_soc = resting_soc(self._cell, reading.voltage_v)
        soc = self._arrival_soc + self._guard.charge_ah / self._cell.nominal_capacity_ah
        return expected_duration_s(self._protocol, self._cell, soc)

    def _wait_until(self, deadline_s: float) -> None:
        while (now_s := self._clock.now()) < deadline_s:
            self._checkpoint()
            self._clock.sleep_until(min(deadline_s, now_s + self._wake_s))

    def _checkpoint(self) -> None:
        self._interrupt()
        self._punctuality.check_gap(self._read_at_s, exciting=self._phase is Phase.EXCITATION)
