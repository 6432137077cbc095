"""Keysight RP7900, N6900 and N7900 power systems. Not yet run against a real unit."""

from __future__ import annotations

from drivers.checked import Demand, SourceReading
from drivers.connection import Connection
from drivers.cut_off import OVERVOLTAGE_MARGIN_V
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.output import Output
from drivers.scpi import Setting, parse_number, parse_reading, setting, split_fields
from drivers.source import LimitedSource
from drivers.transports import Framing

# Long enough for a lost reply to be asked for again.
WATCHDOG_S = 5
# With the output off, a reading this far from zero is a cell, the right way round or not.
CONNECTED_V = 0.3

CONSTANT_VOLTAGE, PROGRAMMED_OFF = 1, 4  # bits of the operation status
SECOND = 16  # the second questionable register is kept this many bits up
TROUBLE = {  # bits of the questionable status
    1: "over-voltage protection tripped: check the cell and the sense leads",
    2: "over-current protection tripped",
    4: "its mains power failed",
    8: "over-power protection tripped while charging",
    16: "it overheated: check its air vents",
    32: "over-power protection tripped while discharging",
    64: "it sees a negative voltage: the cell or the sense leads are reversed",
    512: "its inhibit input switched it off",
    2048: "its watchdog switched it off, because the station fell silent",
    4096: "its protection against swings of the output tripped: check the leads",
    8192: "a sense lead is open: reconnect it at the cell",  # always 0 on an RP7900
    16 << SECOND: "a unit in parallel with it switched it off",
    32 << SECOND: "its safety disconnect system switched it off",
    64 << SECOND: "under-voltage protection tripped",
}


class KeysightRP7900(LimitedSource):
    """In voltage priority, with the I/O watchdog armed whenever the output is on.

    Its current limits do not go to zero, so it rests with the output off. A unit whose relays
    then hide the cell rests at 0 A in current priority.
    """

    options = ()

    def __init__(self, connection: Connection) -> None:
        link = Link(connection, Framing(compound=True))
        link.require_model(r"^(RP79|N69|N79)", "a Keysight RP7900, N6900 or N7900")

        def ask(query: str) -> float:
            return abs(link.query(query, parse_reading))

        self._is_rp = link.identity.model.startswith("RP")
        with link.closing_on_error():
            capabilities = Capabilities(
                ask("CURR:LIM? MAX"),
                # An N6900 or N7900 sinks a tenth of its rating unless it has a dissipator.
                ask("CURR:LIM:NEG? MIN"),
                ask("VOLT? MAX"),
                reading_time_s=0.025,
                has_watchdog=True,
                min_current_a=max(ask("CURR:LIM? MIN"), ask("CURR:LIM:NEG? MAX")),
                notices_open_sense=not self._is_rp,
            )
        self._priority, self._sees_cell_when_off, self._rests_off = "VOLT", False, False
        # Switching on and off passes through 0 V, which only the discharge limit keeps from the
        # cell.
        output = Output(link, before_off=("CURR:LIM:NEG MAX", "CURR:LIM MIN"))
        super().__init__(output, capabilities)

    def _configure(self, envelope: Envelope) -> None:
        self._link.run("*RST")
        self._priority = "VOLT"
        integration = setting("SENS:SWE:NPLC", 1, 0.01, without="Its readings may be noisier.")
        self._link.configure(*self._safeguards(envelope), integration)
        self._sees_cell_when_off = abs(self._link.query("MEAS:VOLT?", parse_reading)) > CONNECTED_V

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        return [
            setting("FUNC", self._priority),
            # An RP7900's protections always disconnect at high impedance.
            setting("OUTP:PROT:MODE", "HIGHZ", without="" if self._is_rp else None),
            setting("VOLT:PROT", envelope.max_voltage_v + OVERVOLTAGE_MARGIN_V, 0.01),
            setting("OUTP:PROT:WDOG:DEL", WATCHDOG_S),
        ]

    def _read_idle(self) -> float:
        if self._sees_cell_when_off:
            return self._link.query("MEAS:VOLT?", parse_reading)
        self._rest()
        voltage_v = self._read().voltage_v
        self.output_off()
        return voltage_v

    def _drive(self, demand: Demand) -> None:
        if demand.is_rest:
            self._rest()
        else:
            self._rests_off = False
            self._choose("VOLT")
            super()._drive(demand)

    def _rest(self) -> None:
        self._limits, self._rests_off = None, self._sees_cell_when_off
        if self._rests_off:
            self._output.switch_off()
            return
        self._choose("CURR")
        # With its voltage limit under the cell, it would sink until it tripped.
        limit_v = self._prepared().max_voltage_v + OVERVOLTAGE_MARGIN_V / 2
        self._link.errors()
        self._link.verify(self._safeguards(self._prepared()))
        self._link.apply([setting("CURR", 0, 1e-3), setting("VOLT:LIM", limit_v, 0.01)])
        self._before_on()
        self._link.apply([self._output.on])

    def _choose(self, priority: str) -> None:
        """A change of priority resets the output's settings, its protections too."""
        if priority != self._priority:
            self._output.switch_off()
            self._link.errors()
            self._priority = ""  # unknown, should this fail half way
            safeguards = self._safeguards(self._prepared())[1:]
            self._link.configure(setting("FUNC", priority), *safeguards)
            self._priority = priority

    def _voltage(self, voltage_v: float) -> Setting:
        return setting("VOLT", voltage_v, 1e-3)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        return [self._limit("CURR:LIM", limit_a, "MIN")]

    def _discharge_limit(self, limit_a: float) -> Setting:
        return self._limit("CURR:LIM:NEG", -limit_a, "MAX")

    def _limit(self, header: str, limit_a: float, least: str) -> Setting:
        """The least limit goes by name, since the unit's own figure for it is rounded."""
        if abs(limit_a) > (least_a := self._capabilities.min_current_a):
            return setting(header, limit_a, 1e-3)
        return Setting(f"{header} {least}", f"{header}?", 0.0, least_a + 1e-3)

    def _before_on(self) -> None:
        # A trip leaves the output programmed on, and clearing it would restart the current.
        self._link.run("OUTP OFF", "OUTP:PROT:CLE")
        self._link.configure(setting("OUTP:PROT:WDOG", True))

    def _after_off(self) -> None:
        self._link.run("*CLS", "OUTP:PROT:WDOG OFF")

    def _sample(self) -> SourceReading:
        operation, questionable, voltage_v, current_a = self._link.read(
            "MEAS:VOLT?;:STAT:OPER:COND?;:STAT:QUES:COND?;:STAT:QUES2:COND?;:FETC:CURR?",
            _parse_sample,
        )
        if causes := [cause for bit, cause in TROUBLE.items() if questionable & bit]:
            raise self._link.error(f"{'; '.join(causes)}.")
        self._output.require(not self._rests_off, not operation & PROGRAMMED_OFF)
        return SourceReading(current_a, voltage_v, not operation & CONSTANT_VOLTAGE)


def _parse_sample(reply: str) -> tuple[int, int, float, float]:
    voltage, *registers, current = split_fields(reply, ";", 5)
    operation, first, second = (int(parse_number(register)) for register in registers)
    return operation, first | second << SECOND, parse_reading(voltage), parse_reading(current)
