"""Keysight RP7900, N6900 and N7900 power systems. Not yet run against a real unit."""

from __future__ import annotations

from drivers.connection import Connection
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.scpi import Setting, parse_number, parse_reading, setting, split_fields
from drivers.source import OVERVOLTAGE_MARGIN_V, LimitedSource, Reading
from drivers.transports import Framing

WATCHDOG_S = 3
# With the output off, a reading this far from zero is a cell, the right way round or not.
CONNECTED_V = 0.3

CONSTANT_VOLTAGE, OUTPUT_OFF = 1, 4  # bits of the operation status
TROUBLE = {  # bits of the questionable status
    1: "over-voltage protection tripped: check the cell and the sense leads",
    2: "over-current protection tripped",
    4: "its mains power failed",
    16: "it overheated: check its air vents",
    64: "it sees a negative voltage: the cell or the sense leads are reversed",
    512: "its inhibit input switched it off",
    2048: "its watchdog switched it off, because the station fell silent",
    8192: "a sense lead is open: reconnect it at the cell",
}


class KeysightRP7900(LimitedSource):
    """In voltage priority, with the I/O watchdog armed whenever the output is on."""

    options = ()
    # Switching on and off passes through 0 V, which only the discharge limit keeps from the cell.
    before_off = ("CURR:LIM:NEG 0", "CURR:LIM 0")

    def __init__(self, connection: Connection) -> None:
        link = Link(connection, Framing(compound=True))
        link.require_model(r"^(RP79|N69|N79)", "a Keysight RP7900, N6900 or N7900")
        with link.closing_on_error():
            # An N6900 or N7900 sinks a tenth of its rating unless it has a dissipator.
            charge_a, discharge_a, voltage_v = (
                abs(link.query(query, parse_reading))
                for query in ("CURR:LIM? MAX", "CURR:LIM:NEG? MIN", "VOLT? MAX")
            )
        self._has_protection_mode = not link.identity.model.startswith("RP")
        super().__init__(
            link,
            Capabilities(charge_a, discharge_a, voltage_v, reading_time_s=0.025, has_watchdog=True),
        )

    def open_circuit_voltage(self) -> float:
        """Read with the output off if that shows a cell: some models' relays hide it."""
        self._prepared()
        if self._on:
            self.output_off()
        voltage_v = self._link.query("MEAS:VOLT?", parse_reading)
        return voltage_v if abs(voltage_v) > CONNECTED_V else super().open_circuit_voltage()

    def _configure(self, envelope: Envelope) -> None:
        self._link.run("*RST")
        # An RP7900's protections always disconnect at high impedance. Say so too if it listens.
        if not self._link.errors(after=["OUTP:PROT:MODE HIGHZ"]):
            self._has_protection_mode = True
        self._link.configure(*self._safeguards(envelope), setting("SENS:SWE:NPLC", 1, 0.01))

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        return [
            setting("FUNC", "VOLT"),
            *([setting("OUTP:PROT:MODE", "HIGHZ")] if self._has_protection_mode else []),
            setting("VOLT:PROT", envelope.max_voltage_v + OVERVOLTAGE_MARGIN_V, 0.01),
            setting("OUTP:PROT:WDOG:DEL", WATCHDOG_S),
        ]

    def _voltage(self, voltage_v: float) -> Setting:
        if voltage_v == 0:  # the least that can be programmed is 0.1 % of the rating on some
            voltage_v = self._link.query("VOLT? MIN", parse_reading)
        return setting("VOLT", voltage_v, 1e-3)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        return [setting("CURR:LIM", limit_a, 1e-3)]

    def _discharge_limit(self, limit_a: float) -> Setting:
        return setting("CURR:LIM:NEG", -limit_a, 1e-3)

    def _before_on(self) -> None:
        # A trip leaves the output programmed on, and clearing it would restart the current.
        self._link.run("OUTP OFF", "OUTP:PROT:CLE")
        self._link.configure(setting("OUTP:PROT:WDOG", True))

    def _after_off(self) -> None:
        self._link.run("*CLS", "OUTP:PROT:WDOG OFF")

    def _read(self) -> Reading:
        operation, questionable, voltage_v, current_a = self._link.read(
            "MEAS:VOLT?;:STAT:OPER:COND?;:STAT:QUES:COND?;:FETC:CURR?", _parse_sample
        )
        if causes := [cause for bit, cause in TROUBLE.items() if questionable & bit]:
            raise self._link.error(f"{'; '.join(causes)}.")
        self._require_on(not operation & OUTPUT_OFF)
        return Reading(current_a, voltage_v, not operation & CONSTANT_VOLTAGE)


def _parse_sample(reply: str) -> tuple[int, int, float, float]:
    voltage, operation, questionable, current = split_fields(reply, ";", 4)
    registers = int(parse_number(operation)), int(parse_number(questionable))
    return *registers, parse_reading(voltage), parse_reading(current)
