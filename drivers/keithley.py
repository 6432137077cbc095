"""Keithley 2460, 2461 and 2450 SourceMeters. Not yet run against a real unit."""

from __future__ import annotations

from drivers.connection import Connection
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.scpi import Setting, parse_number, parse_reading, setting, split_fields
from drivers.source import LimitedSource, Reading
from drivers.transports import Framing

TERMINALS = {"front": "FRON", "rear": "REAR"}

# A limit must exceed 0.1 % of the measure range, so a rest needs a low range. The range changes
# while the limit is at a value that both ranges accept.
LOW_RANGE_A = 0.01
CROSSOVER_A = 0.008

READINGS_PER_CLEAR = 1000
# Bits of SOURSTATus.
OVERVOLTAGE, READBACK, OVERHEATED, LIMITED, FOUR_WIRE, OUTPUT_ON = 4, 8, 16, 32, 64, 128


def require_scpi(link: Link) -> None:
    """Keithley's touch-screen instruments can also be set to TSP or to emulate older ones."""
    with link.closing_on_error():
        if (language := link.query("*LANG?", str)) != "SCPI":
            raise link.error(
                f"its command set is {language!r}. Choose SCPI under Menu > System > Settings > "
                "Command Set, and let it restart."
            )


class Keithley2460(LimitedSource):
    """The 2450 is the same within its 1 A."""

    options = ("terminals",)
    # The default off state is a 0 V source, which drains the cell, and any reset restores it.
    before_off = (":OUTP:SMOD HIMP",)
    least_current_a = 2e-5
    has_one_limit = True

    def __init__(self, connection: Connection) -> None:
        self._terminals = connection.choice("terminals", TERMINALS, "front")
        link = Link(connection, Framing(compound=True))
        link.require_model(r"^24(50|60|61)", "a Keithley 2460, 2461 or 2450")
        require_scpi(link)
        small = link.identity.model.startswith("2450")
        self._current_ranges = (1.0,) if small else (1.0, 4.0, 5.0, 7.0)
        self._voltage_range = 20.0 if small else 7.0
        self._high_range_a = most_a = self._current_ranges[-1]
        self._readings = 0
        super().__init__(
            link, Capabilities(most_a, most_a, self._voltage_range, reading_time_s=0.085)
        )

    def _configure(self, envelope: Envelope) -> None:
        self._high_range_a = next(
            (top for top in self._current_ranges if top >= envelope.max_current_a),
            self._current_ranges[-1],
        )
        # Only a reset clears every offset, filter and delay that another user may have left.
        self._link.run("*RST;:OUTP:SMOD HIMP")
        self._link.configure(
            *self._safeguards(envelope),
            setting(":SOUR:VOLT:READ:BACK", True),
            setting(":SENS:CURR:NPLC", 1),
        )

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        return [
            setting(":SOUR:FUNC", "VOLT"),
            setting(":OUTP:VOLT:SMOD", "HIMP"),
            setting(":ROUT:TERM", self._terminals),
            setting(":SOUR:VOLT:RANG", self._voltage_range),
            setting(":SENS:FUNC", '"CURR"'),
            setting(":SENS:CURR:RSEN", True),
        ]

    def _voltage(self, voltage_v: float) -> Setting:
        return setting(":SOUR:VOLT", voltage_v, 5e-4)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        limit = setting(":SOUR:VOLT:ILIM", limit_a, 1e-3 * limit_a)
        is_low = limit_a < CROSSOVER_A
        if old_a is not None and is_low == (old_a < CROSSOVER_A):
            return [limit]
        return [
            setting(":SOUR:VOLT:ILIM", CROSSOVER_A),
            setting(":SENS:CURR:RANG", LOW_RANGE_A if is_low else self._high_range_a),
            limit,
        ]

    def _read(self) -> Reading:
        clear = [":TRAC:CLE"] if self._readings % READINGS_PER_CLEAR == 0 else []
        self._readings += 1
        current_a, voltage_v, status = self._link.read(
            ':READ? "defbuffer1", SOURSTAT, READ, SOUR', _parse_sample, after=clear
        )
        self._require_on(bool(status & OUTPUT_ON))
        if status & (OVERVOLTAGE | OVERHEATED):
            cause = "is overheating" if status & OVERHEATED else "is in over-voltage protection"
            raise self._link.error(f"it {cause}. Check its air vents and the sense leads.")
        if not (status & FOUR_WIRE and status & READBACK):
            raise self._link.error("four-wire sensing or readback was switched off at the panel.")
        return Reading(current_a, voltage_v, bool(status & LIMITED))


def _parse_sample(reply: str) -> tuple[float, float, int]:
    status, current, voltage = split_fields(reply, ",", 3)
    return parse_reading(current), parse_reading(voltage), int(parse_number(status))
