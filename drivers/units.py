"""A bench supply and an electronic load, each from a command file. Not yet run on real units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from drivers.clock import Clock, RealClock
from drivers.commands import connect, fixed, level, parse_amperes, parse_volts, trip
from drivers.connection import Connection
from drivers.interfaces import Envelope, Identity
from drivers.scpi import Setting

# A unit may say that it is on well before its current flows. It is asked this often.
START_POLL_S, START_POLLS = 0.1, 15
FLOOR_FAILS = (
    "goes on drawing below its turn-on voltage (Von), so if the computer died it would ruin the "
    "cell. Switch the latch of that voltage off at its panel: a restart may switch it on again."
)


class Unit:
    """One of the two. The option `commands` holds its checked command file."""

    options = ("commands",)

    def __init__(self, connection: Connection) -> None:
        self._file = file = connection.options["commands"]
        self.output = connect(connection)
        self._link = self.output.link
        self._safeguards = fixed(*file["setup"], file["four_wire"])
        self._clock: Clock = RealClock(connection.clock_rate)
        self.settle_s: float = file["settle_s"]
        self.changed_at_s = self._settled_at_s = -math.inf
        self.max_voltage_v: float = file["max_voltage_v"]
        self.reading_time_s: float = file["reading_time_s"]

    @property
    def identity(self) -> Identity:
        return self._link.identity

    @property
    def fallbacks(self) -> Sequence[str]:
        return self._link.fallbacks

    def keep_time(self, clock: Clock) -> None:
        if clock is not self._clock:
            self._clock, self.changed_at_s, self._settled_at_s = clock, -math.inf, -math.inf

    def max_current_a(self) -> float:
        """Its own figure if it can tell, or else the command file's."""
        rated_a: float = self._file["max_current_a"]
        if (query := self._file["max_current_query"]) is None:
            return rated_a
        if (told_a := self._link.ask(query, parse_amperes)) is None:
            self._link.fall_back(f"does not answer `{query}`. It is taken to go to {rated_a:g} A.")
        return told_a or rated_a

    def configure(self, envelope: Envelope) -> None:
        """Make its fixed settings."""
        self._link.errors()
        self._insist(*self._safeguards)

    def set_current(self, current_a: float) -> None:
        self._insist(level(self._file["current"], current_a, "A"))

    def switch_on(self, awaited_a: float) -> None:
        """Switch on, and wait a while for more than this current, unless it is zero."""
        self._link.verify(self._safeguards)
        self._insist(self.output.on)
        for poll in range(START_POLLS if awaited_a else 0):
            asked_s = self._clock.now()
            if self.current_a() > awaited_a:
                if poll:  # its readings lag by about half of the time that they take to settle
                    began_s = asked_s - (START_POLL_S + self.settle_s) / 2
                    self.changed_at_s = max(began_s, self.changed_at_s)
                    self._settled_at_s = asked_s + self.settle_s
                return
            self._clock.sleep_until(asked_s + START_POLL_S)

    def output_off(self) -> None:
        self.output.switch_off()
        self._changed()

    def settle(self, more_s: float = 0.0) -> None:
        """Wait until its readings show the last change, and this much longer."""
        self._clock.sleep_until(self._settled_at_s + more_s)

    def voltage_v(self) -> float:
        with self._link.hurried():
            return self._link.query(self._file["measure_voltage"], parse_volts)

    def current_a(self) -> float:
        """A magnitude."""
        with self._link.hurried():
            return abs(self._link.query(self._file["measure_current"], parse_amperes))

    def require(self, on: bool) -> None:
        """Raise unless its output is as it was left."""
        with self._link.hurried():
            self.output.require(on)

    def close(self) -> None:
        self._link.close()

    def _insist(self, *settings: Setting) -> None:
        self._link.insist(*settings)
        self._changed()

    def _changed(self) -> None:
        """A change took effect before the message that has just read it back."""
        now_s = self._clock.now()
        self.changed_at_s = now_s - self.reading_time_s / 2
        self._settled_at_s = now_s + self.settle_s


class Supply(Unit):
    """It charges up to its voltage, within its current."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.trip = trip(self._link, self._file)

    def set_voltage(self, voltage_v: float) -> None:
        self._insist(level(self._file["voltage"], voltage_v, "V"))


class Load(Unit):
    """It draws its current while the cell is above its floor."""

    def configure(self, envelope: Envelope) -> None:
        """The smallest range that will do reads most finely."""
        super().configure(envelope)
        if ranges := sorted(self._file["ranges"], key=lambda each: each["up_to_a"]):
            fits = (each for each in ranges if self._top_a(each) >= envelope.max_current_a)
            # Sent twice, since it has no read-back of its own and could be lost.
            self._link.run(*[next(fits, ranges[-1])["set"]] * 2)

    def _top_a(self, entry: Mapping[str, Any]) -> float:
        told_a = self._link.ask(entry["query"], parse_amperes) if entry["query"] else None
        return told_a or float(entry["up_to_a"])

    @property
    def has_floor(self) -> bool:
        return self._file["floor"] is not None

    def distrust_floor(self) -> None:
        self._link.fall_back(FLOOR_FAILS)

    def set_floor(self, voltage_v: float) -> None:
        if (floor := self._file["floor"]) is not None:
            self._insist(level(floor, voltage_v, "V"))
        else:
            self._link.fall_back("has no floor: if the computer dies, nothing ends a discharge.")
