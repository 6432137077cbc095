"""Taking readings that can be trusted, with true time stamps.

SCPI has no checksum, so a garbled reply can be a plausible number. A reading that does not carry
on from those before it is therefore taken again: up to twice, and a few times more where the
voltage had been smooth.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import median

from station.errors import StationFault
from station.runner.channel import Channel
from station.runner.retries import Incidents, Thermometer, retried

SAME_V = 0.004
SAME_C_RATE = 0.01
SAME_DEGC = 1.0
AGREEMENT_V = 0.020  # between the meter and the cycler
STAMP_SLACK_S = 0.02
MOST_TRIES, MOST_TRYING_S = 7, 0.4
EDGE_CLEARANCE_S = 0.005


@dataclass(frozen=True, slots=True)
class Reading:
    """`voltage_v` is the meter's if there is one, and `time_s` the middle of its `span_s`.

    `stepped_a` is as in `Measurement`.
    """

    time_s: float
    span_s: float
    current_a: float
    voltage_v: float
    cycler_voltage_v: float
    temperature_c: float | None
    limited: bool
    stepped_a: float | None = None


class Trend:
    """Where the voltage has been heading since the setpoint last changed."""

    def __init__(self) -> None:
        self.readings: deque[Reading] = deque(maxlen=2)

    @property
    def known(self) -> bool:
        return len(self.readings) == 2

    def change_v(self, time_s: float) -> float:
        """The change from the last reading to this time, along a straight line."""
        before, last = self.readings
        if last.time_s <= before.time_s:
            return 0.0
        slope = (last.voltage_v - before.voltage_v) / (last.time_s - before.time_s)
        return slope * (time_s - last.time_s)

    def surprise_v(self, reading: Reading) -> float:
        """How far a reading is from anything between levelling off and doubling the slope."""
        low, high = sorted((0.0, 2 * self.change_v(reading.time_s)))
        change_v = reading.voltage_v - self.readings[-1].voltage_v
        return max(low - change_v, change_v - high, 0.0)

    def miss_v(self, reading: Reading) -> float:
        """How far a reading is from the straight line."""
        return abs(reading.voltage_v - self.readings[-1].voltage_v - self.change_v(reading.time_s))

    def voltage_at(self, time_s: float) -> float:
        """The last voltage carried forward, by at most as long as the trend was seen for."""
        last = self.readings[-1]
        if not self.known:
            return last.voltage_v
        horizon_s = 2 * last.time_s - self.readings[0].time_s
        return last.voltage_v + self.change_v(min(time_s, horizon_s))


def declared_reading_time_s(channel: Channel) -> float:
    """How long the drivers say that one reading of every instrument takes."""
    meters = (channel.voltage_meter, channel.temperature_meter)
    return channel.cycler.capabilities.reading_time_s + sum(m.reading_time_s for m in meters if m)


class Reader:
    """Reads a channel. `pause` is called before each try, and raises to abandon it."""

    def __init__(
        self,
        channel: Channel,
        capacity_ah: float,
        pause: Callable[[float], None],
        incidents: Incidents,
    ) -> None:
        self._channel = channel
        self._same_a = SAME_C_RATE * capacity_ah
        self._pause, self._incidents = pause, incidents
        meter = channel.temperature_meter
        self._thermometer = meter and Thermometer(meter, channel.clock, incidents)
        self._durations_s = deque([declared_reading_time_s(channel)], maxlen=15)
        self._smooth = False  # whether the last reading lay on the line of the two before it
        self._spans_s: deque[float] = deque(maxlen=15)
        self.measured_at_s = -math.inf  # when the cycler took its last reading

    def time_needed_s(self, trend: Trend) -> float:
        """How long before a deadline to start reading, judged by recent readings."""
        usual_s = sorted(self._durations_s)[len(self._durations_s) * 4 // 5]
        if usual_s == 0:
            return 0.0
        return usual_s * (1.1 if trend.known and self._smooth else 2.2) + EDGE_CLEARANCE_S

    def read(self, trend: Trend) -> Reading:
        """A reading that follows the trend, or that another reading bears out."""
        reading = self._confirmed(trend)
        beat_s = self._channel.cycler.capabilities.beat_s
        if beat_s and abs(reading.voltage_v - reading.cycler_voltage_v) > AGREEMENT_V:
            # The cycler may have ended its step since its last reading. The next will tell.
            self._pause(max(self.measured_at_s + beat_s - self._channel.clock.now(), 0.0))
            reading = self._confirmed(trend)
        self._smooth = trend.known and reading.span_s > 0 and trend.miss_v(reading) <= SAME_V / 2
        return reading

    def _confirmed(self, trend: Trend) -> Reading:
        tries = [self._promptly()]
        while not self._follows(tries[-1], trend):
            if len(tries) == 2 and self._bear_out(tries[0], tries[1], trend):
                break
            # A burst of interference can put several readings out by the same amount.
            if len(tries) >= 3 and not self._may_try_again(tries, trend):
                return _middle(tries[-3:])
            tries.append(self._promptly())
        return tries[-1]

    def _may_try_again(self, tries: list[Reading], trend: Trend) -> bool:
        spent_s = tries[-1].time_s - tries[0].time_s
        return (
            self._smooth
            and trend.known
            and trend.miss_v(tries[-1]) > SAME_V
            and len(tries) < MOST_TRIES
            and spent_s * len(tries) / (len(tries) - 1) < MOST_TRYING_S
        )

    def close(self) -> None:
        if self._thermometer:
            self._thermometer.close()

    def _bear_out(self, first: Reading, second: Reading, trend: Trend) -> bool:
        """Two readings that agree are enough while the voltage is still bending after a step."""
        if not trend.known:
            return self._alike(first, second)
        may_bend = not self._smooth and trend.surprise_v(second) <= SAME_V
        return (
            may_bend and self._alike(first, second) and self._rest_alike(trend.readings[-1], second)
        )

    def _follows(self, reading: Reading, trend: Trend) -> bool:
        """A reading that took no time came over no link, so it is held less closely to the line."""
        return reading.stepped_a is not None or (
            trend.known
            and (trend.miss_v if reading.span_s > 0 else trend.surprise_v)(reading) <= SAME_V
            and self._rest_alike(trend.readings[-1], reading)
        )

    def _alike(self, first: Reading, second: Reading) -> bool:
        return abs(first.voltage_v - second.voltage_v) <= SAME_V and self._rest_alike(first, second)

    def _rest_alike(self, before: Reading, reading: Reading) -> bool:
        """Whether all but the voltage is unremarkable."""
        degc = [each.temperature_c for each in (before, reading) if each.temperature_c is not None]
        return (
            abs(reading.current_a - before.current_a) <= self._same_a
            and (len(degc) < 2 or abs(degc[1] - degc[0]) <= SAME_DEGC)
            and abs(reading.voltage_v - reading.cycler_voltage_v) <= AGREEMENT_V
        )

    def _promptly(self) -> Reading:
        """A reading that was held up has an uncertain time, so it is taken again."""
        longest_s = 2 * median(self._spans_s or [math.inf]) + STAMP_SLACK_S
        tries = [self._once()]
        while tries[-1].span_s > longest_s and len(tries) < 3:
            tries.append(self._once())
        return min(tries, key=lambda reading: reading.span_s)

    def _once(self) -> Reading:
        """Temperature, current, then voltage: what changes fastest is read last."""
        self._pause(0.0)
        now = self._channel.clock.now
        began_s = now()
        temperature_c = self._thermometer.read() if self._thermometer else None
        spent_s = now() - began_s
        return retried(lambda: self._measure(temperature_c, spent_s), self._pause, self._incidents)

    def _measure(self, temperature_c: float | None, spent_s: float) -> Reading:
        channel, now = self._channel, self._channel.clock.now
        began_s = now() - spent_s
        start_s = now()
        measured = channel.cycler.measure()
        voltage_v = cycler_v = measured.voltage_v
        end_s = self.measured_at_s = now() - measured.age_s
        if channel.voltage_meter is not None and measured.stepped_a is None:
            start_s = now()
            voltage_v = channel.voltage_meter.read()
            end_s = now()
        elif channel.cycler.capabilities.beat_s:
            start_s = end_s
        if abs(voltage_v - cycler_v) > AGREEMENT_V:
            # The cell may have moved between the two: the meter must then lie between the
            # cycler's readings before and after.
            cycler_v = median([cycler_v, voltage_v, channel.cycler.measure().voltage_v])
        if self._thermometer is None:
            temperature_c = measured.temperature_c
        values = (measured.current_a, measured.voltage_v, voltage_v, temperature_c or 0)
        if not all(map(math.isfinite, values)):
            raise StationFault("An instrument gave a reading that is not a number.")
        self._durations_s.append(end_s - began_s)
        self._spans_s.append(end_s - start_s)
        return Reading(
            time_s=(start_s + end_s) / 2,
            span_s=end_s - start_s,
            current_a=measured.current_a,
            voltage_v=voltage_v,
            cycler_voltage_v=cycler_v,
            temperature_c=temperature_c,
            limited=measured.limited,
            stepped_a=measured.stepped_a,
        )


def _middle(three: list[Reading]) -> Reading:
    """The median of each quantity, at the time of the median voltage."""
    chosen = sorted(three, key=lambda reading: reading.voltage_v)[1]
    temperatures = [r.temperature_c for r in three if r.temperature_c is not None]
    return replace(
        chosen,
        current_a=median(r.current_a for r in three),
        cycler_voltage_v=chosen.voltage_v + median(r.cycler_voltage_v - r.voltage_v for r in three),
        temperature_c=median(temperatures) if temperatures else None,
    )
