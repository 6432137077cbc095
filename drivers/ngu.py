"""Rohde & Schwarz NGU201 source measure unit. Not yet run against a real unit."""

from __future__ import annotations

import time
from dataclasses import replace

from drivers.checked import SourceReading
from drivers.connection import Connection
from drivers.cut_off import OVERVOLTAGE_MARGIN_V, VoltageTrip
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.output import Output
from drivers.scpi import Setting, parse_number, parse_switch, setting, split_fields
from drivers.source import LimitedSource
from drivers.transports import Framing

FIRST_READING_WAIT_S = 1.0
RATINGS = Capabilities(8.0, 8.0, 6.0, reading_time_s=0.04, min_current_a=1e-3)
RANGES = {"SOUR:VOLT:RANG": 6, "SOUR:CURR:RANG": 8, "SENS:VOLT:RANG": 6, "SENS:CURR:RANG": 10}
ANY_RANGE = "It may be on another range, and read less finely."
OWN_SENSING = (
    "It is taken to use its sense leads once they are connected. Only a voltage meter can "
    "confirm that."
)
MODES = (
    setting("OUTP:MODE", "AUTO"),
    setting("VOLT:SENS", "EXT", without=OWN_SENSING),
    setting("VOLT:PROT", True),
)


class NGU201(LimitedSource):
    """On its 6 V range, the only one that has 8 A."""

    options = ()

    def __init__(self, connection: Connection) -> None:
        link = Link(connection, Framing())
        link.require_model(r"^NGU201", "a Rohde & Schwarz NGU201")
        self._sink_sign = -1.0
        self._trip = VoltageTrip(link, _trip_level)
        super().__init__(Output(link), RATINGS, self._trip)

    def _configure(self, envelope: Envelope) -> None:
        self._link.run("*RST")
        self._link.configure(
            *(setting(header, top, without=ANY_RANGE) for header, top in RANGES.items()),
            setting("NPLC", 1),
            _trip_level(envelope.max_voltage_v + OVERVOLTAGE_MARGIN_V),
            *MODES,
        )
        self._ask_for_limits()
        # Scripts for real units give the sink limit a minus sign; the vendor's driver gives none.
        self._sink_sign = -1.0
        if not self._link.takes(self._discharge_limit(0.05)):
            self._sink_sign = 1.0

    def _ask_for_limits(self) -> None:
        """They depend on the range, so it cannot be asked until that is set."""
        most_a = self._link.ask("SOUR:CURR? MAX", parse_number)
        least_a = self._link.ask("SOUR:CURR? MIN", parse_number) if most_a else None
        if most_a is None or least_a is None:
            self._link.fall_back("does not tell its limits. It is taken to go from 1 mA to 8 A.")
            return
        most_a, least_a = min(most_a, RATINGS.max_charge_a), max(least_a, RATINGS.min_current_a)
        self._capabilities = replace(
            RATINGS, max_charge_a=most_a, max_discharge_a=most_a, min_current_a=least_a
        )

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        return [*MODES, *self._trip.in_force]

    def _voltage(self, voltage_v: float) -> Setting:
        return setting("SOUR:VOLT", voltage_v, 5e-4)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        return [setting("SOUR:CURR", limit_a, 2e-4)]

    def _discharge_limit(self, limit_a: float) -> Setting:
        limit = setting("SOUR:CURR:NEG", self._sink_sign * limit_a, 2e-4)
        return replace(limit, either_sign=True)

    def _before_on(self) -> None:
        self._link.errors(after=["VOLT:PROT:CLE"])  # if it is refused, a trip keeps the output off

    def _sample(self) -> SourceReading:
        deadline = time.monotonic() + FIRST_READING_WAIT_S
        while True:
            sample = self._link.query("READ?", _parse_sample)
            if not self._output.is_on():
                if self._link.ask("VOLT:PROT:TRIP?", parse_switch):
                    raise self._link.error(
                        "over-voltage protection tripped: check the cell and the sense leads."
                    )
                self._output.require(True, False)
            if sample is not None:
                return self._judged(*sample)
            if time.monotonic() > deadline:
                raise self._link.error("it gives no reading. Check the cell and the sense leads.")
            time.sleep(0.01)


def _trip_level(voltage_v: float) -> Setting:
    return setting("VOLT:PROT:LEV", voltage_v, 0.01)


def _parse_sample(reply: str) -> tuple[float, float] | None:
    """Current and voltage; None just after switching on, when it has no reading yet."""
    voltage, current = split_fields(reply, ",", 2)
    if "nan" in reply.lower():
        return None
    return parse_number(current), parse_number(voltage)
