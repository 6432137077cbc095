"""Any two-quadrant SCPI source, from a description of its commands."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from drivers.connection import Connection
from drivers.interfaces import Capabilities, Envelope
from drivers.link import Link
from drivers.scpi import Setting, format_number, parse_number, parse_switch
from drivers.source import LimitedSource, Reading
from drivers.transports import Framing

LINE_ENDS = {"lf": "\n", "cr": "\r", "crlf": "\r\n"}


class GenericScpi(LimitedSource):
    """The option `commands` holds a checked command file, as docs/drivers.md describes it."""

    options = ("commands",)

    def __init__(self, connection: Connection) -> None:
        self._file = file = connection.options["commands"]
        self.switch_on, self.switch_off = file["output_on"], file["output_off"]
        self.output_query = file["output_query"]
        self.least_current_a = file["least_current_a"]
        self.has_one_limit = file["discharge_limit"] is None
        end = LINE_ENDS[file["line_end"]]
        link = Link(connection, Framing(end, end[-1], file["pause_s"]), file["error_query"])
        link.require_model(re.escape(file["model"]), f"the {file['model']} of the command file")
        ratings = file["max_charge_a"], file["max_discharge_a"], file["max_voltage_v"]
        super().__init__(link, Capabilities(*ratings, reading_time_s=file["reading_time_s"]))

    def _configure(self, envelope: Envelope) -> None:
        self._link.configure(*self._safeguards(envelope))

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        file = self._file
        entries = (file["high_impedance_off"], *file["setup"], file["four_wire"])
        return [_fixed(entry) for entry in entries if entry != "built-in"]

    def _voltage(self, voltage_v: float) -> Setting:
        return _level(self._file["voltage"], voltage_v)

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        return [_level(self._file["current_limit"], limit_a)]

    def _discharge_limit(self, limit_a: float) -> Setting:
        return _level(self._file["discharge_limit"], limit_a)

    def _read(self) -> Reading:
        voltage_v = self._link.query(self._file["measure_voltage"], parse_number)
        current_a = self._link.query(self._file["measure_current"], parse_number)
        self._require_on(self.output_is_on())
        sign = -1 if self._file["discharge_reads_positive"] else 1
        return self._judged(sign * current_a, voltage_v)


def _level(entry: Mapping[str, Any], value: float) -> Setting:
    command = entry["set"].replace("{value}", format_number(value))
    return Setting(command, entry["query"], value, entry["resolution"], either_sign=True)


def _fixed(entry: Mapping[str, Any]) -> Setting:
    for parse in (parse_number, parse_switch):
        try:
            return Setting(entry["set"], entry["query"], parse(entry["expect"]))
        except ValueError:
            continue
    return Setting(entry["set"], entry["query"], entry["expect"])
