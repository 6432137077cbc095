"""Keithley 2460, 2461 and 2450 SourceMeters. Not yet run against a real unit."""

from __future__ import annotations

from drivers.checked import TRIAL_LEAD_V, Demand, SourceReading
from drivers.clock import Clock
from drivers.connection import Connection
from drivers.cut_off import NO_CUT_OFF
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.output import Output
from drivers.scpi import Setting, parse_number, parse_reading, setting, split_fields
from drivers.source import CurrentLimits, LimitedSource
from drivers.transports import Framing

TERMINALS = {"front": "FRON", "rear": "REAR"}

# A limit must be from 10.6 to 105 % of a fixed measure range. A little of the top is left unused,
# so that noise does not overflow the reading.
LEAST_SHARE, MOST_SHARE = 0.106, 1.045
# In a hold, the limit is kept this share of the range above the current.
HOLD_ROOM = 0.05
RANGES_A = (1e-3, 0.01, 0.1, 1.0, 4.0, 5.0, 7.0)
# The default off state is a 0 V source, which drains the cell, and any reset restores it. It is
# kept for each source function, and manuals spell the remedy with the function and without.
OFF_STATES = [setting(f":OUTP{function}:SMOD", "HIMP") for function in (":VOLT", ":CURR", "")]

# Longer than the station goes on asking after a lost reply.
TIMER_S, TRIAL_TIMER_S = 8, 0.5
STOP_TIMER = ":ABOR"

READINGS_PER_CLEAR = 1000
# Bits of SOURSTATus.
OVERVOLTAGE, READBACK, OVERHEATED, LIMITED, FOUR_WIRE, OUTPUT_ON = 4, 8, 16, 32, 64, 128


def require_scpi(link: Link) -> None:
    """Keithley's touch-screen instruments can also be set to TSP or to emulate older ones."""
    with link.closing_on_error():
        if (language := link.query("*LANG?", _parse_word)) != "SCPI":
            raise link.error(
                f"its command set is {language!r}. Choose SCPI under Menu > System > Settings > "
                "Command Set, and let it restart."
            )


class TriggerTimer:
    """A trigger model that waits and then switches off, and that each message starts afresh.

    One message stops it, does its work and starts it, so a computer cannot die in between.
    """

    def __init__(self, link: Link) -> None:
        self._link, self._is_armed = link, False

    def set_up(self, envelope: Envelope, delay_s: float = TIMER_S) -> bool:
        self._is_armed = False
        blocks = f":TRIG:BLOC:DEL:CONS 1, {delay_s}", ":TRIG:BLOC:SOUR:STAT 2, OFF"
        return not self._link.errors(after=[':TRIG:LOAD "Empty"', *blocks])

    def arm(self, target_v: float, *, is_hold: bool, is_steady: bool) -> float:
        self._is_armed = True
        return target_v

    def release(self) -> None:
        if self._is_armed:
            self._link.errors(after=[STOP_TIMER])
            self._is_armed = False

    def give_up(self) -> None:
        self._link.fall_back(NO_CUT_OFF)

    def wrap(self, message: str) -> str:
        """A message that changes a setting or takes a reading, which a running model may refuse."""
        return f"{STOP_TIMER};*WAI;{message};:INIT" if self._is_armed else message


class Keithley2460(LimitedSource):
    """The 2450 is the same within its 1 A."""

    options = ("terminals",)
    has_one_limit = True

    def __init__(self, connection: Connection) -> None:
        self._terminals = connection.choice("terminals", TERMINALS, "front")
        link = Link(connection, Framing(compound=True))
        link.require_model(r"^24(50|60|61)", "a Keithley 2460, 2461 or 2450")
        require_scpi(link)
        small = link.identity.model.startswith("2450")
        most_a, self._voltage_range = (1.0, 20.0) if small else (7.0, 7.0)
        self._ranges_a = list(RANGES_A)
        self._off_states, self._readings = OFF_STATES, 0
        self._timer, self._clock_rate = TriggerTimer(link), connection.clock_rate
        super().__init__(
            Output(link, before_off=_before_off(OFF_STATES)),
            Capabilities(
                most_a,
                most_a,
                self._voltage_range,
                reading_time_s=0.085,
                min_current_a=1.1e-4,
                notices_open_sense=True,  # it reads no cell
            ),
            self._timer,
        )

    def timer_fires(self, clock: Clock) -> bool:
        """Leave a short timer to run out at the least current, and do without one that does not."""
        envelope, timer = self._prepared(), self._timer
        target_v = min(round(self.open_circuit_voltage() + TRIAL_LEAD_V, 3), envelope.max_voltage_v)
        if self._cut_off is None:
            return False
        try:
            timer.set_up(envelope, TRIAL_TIMER_S)
            timer.arm(target_v, is_hold=False, is_steady=True)
            self._drive(Demand(target_v, self._capabilities.min_current_a, 0.0))
            clock.sleep_until(clock.now() + 2 * TRIAL_TIMER_S * self._clock_rate)
            has_fired = not self._output.is_on()
        finally:
            self.output_off()
            timer.set_up(envelope)
        if not has_fired:
            self._give_up(timer)
        return has_fired

    def _configure(self, envelope: Envelope) -> None:
        most_a = min(envelope.max_current_a, self._capabilities.max_charge_a)
        top_a = next(top for top in RANGES_A if most_a <= MOST_SHARE * top)
        self._ranges_a = [top for top in RANGES_A if top <= top_a]
        # Only a reset clears every offset, filter and delay that another user may have left.
        self._link.run("*RST")
        self._off_states = OFF_STATES[:2] if self._link.takes(OFF_STATES[0]) else OFF_STATES[2:]
        self._output.before_off = _before_off(self._off_states)
        self._link.configure(
            *self._safeguards(envelope),
            setting(":SOUR:VOLT:READ:BACK", True),
            setting(":SENS:CURR:NPLC", 1),
        )

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        return [
            setting(":SOUR:FUNC", "VOLT"),
            *self._off_states,
            setting(":ROUT:TERM", self._terminals),
            setting(":SOUR:VOLT:RANG", self._voltage_range),
            setting(":SENS:FUNC", '"CURR"'),
            setting(":SENS:CURR:RSEN", True),
        ]

    def _voltage(self, voltage_v: float) -> Setting:
        return setting(":SOUR:VOLT", voltage_v, 5e-4)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        """The range goes first: it moves the limit, but never beyond the old and new values."""
        range_a = self._range_for(limit_a)
        limit_a = max(limit_a, LEAST_SHARE * range_a * 1.0001)  # in the 1 % between two ranges
        limit = setting(":SOUR:VOLT:ILIM", limit_a, 1e-3 * limit_a)
        if old_a is not None and self._range_for(old_a) == range_a:
            return [limit]
        return [setting(":SENS:CURR:RANG", range_a), limit]

    def _range_for(self, limit_a: float) -> float:
        """The top range of this run if it will do, so that most steps share one."""
        if limit_a >= LEAST_SHARE * self._ranges_a[-1]:
            return self._ranges_a[-1]
        return next(top for top in self._ranges_a if limit_a <= MOST_SHARE * top)

    def _change(self, settings: list[Setting]) -> None:
        self._link.apply(settings, self._timer.wrap)

    def _read(self) -> SourceReading:
        reading = super()._read()
        if self._demand and self._demand.is_hold and self._limits:
            self._trail(reading, self._limits.charge_a, self._demand.charge_a)
        return reading

    def _trail(self, reading: SourceReading, old_a: float, most_a: float) -> None:
        """Bring a hold's limit down behind its falling charge current, on the same range.

        If a sense lead opens, the unit charges at its limit, which would overcharge a full cell.
        """
        range_a = self._range_for(most_a)
        room_a, least_a = HOLD_ROOM * range_a, 1.01 * LEAST_SHARE * range_a
        if reading.in_current_limit:
            is_sensing = reading.voltage_v > self._prepared().min_voltage_v / 2
            new_a = most_a if is_sensing else old_a
        else:
            new_a = round(max(reading.current_a + room_a, least_a), 6)
            if reading.current_a <= 0 or new_a > old_a - room_a / 2:
                return
        if new_a != old_a:
            self._limits = CurrentLimits(*[min(old_a, new_a)] * 2)  # should this fail
            with self._link.hurried():
                self._change([setting(":SOUR:VOLT:ILIM", new_a, 1e-3 * new_a)])
            self._limits = CurrentLimits(new_a, new_a)

    def _sample(self) -> SourceReading:
        clear = ":TRAC:CLE;" if self._readings % READINGS_PER_CLEAR == 0 else ""
        self._readings += 1
        query = self._timer.wrap(f'{clear}:READ? "defbuffer1", SOURSTAT, READ, SOUR')
        current_a, voltage_v, status = self._link.read(query, _parse_sample)
        self._output.require(True, bool(status & OUTPUT_ON))
        if status & (OVERVOLTAGE | OVERHEATED):
            cause = "is overheating" if status & OVERHEATED else "is in over-voltage protection"
            raise self._link.error(f"it {cause}. Check its air vents and the sense leads.")
        if not (status & FOUR_WIRE and status & READBACK):
            raise self._link.error("four-wire sensing or readback was switched off at the panel.")
        return SourceReading(current_a, voltage_v, bool(status & LIMITED))


def _before_off(off_states: list[Setting]) -> list[str]:
    return [STOP_TIMER, *(each.command for each in off_states)]


def _parse_word(reply: str) -> str:
    if not reply.isalnum():
        raise ValueError("it is not one word")
    return reply


def _parse_sample(reply: str) -> tuple[float, float, int]:
    status, current, voltage = split_fields(reply, ",", 3)
    return parse_reading(current), parse_reading(voltage), int(parse_number(status))
