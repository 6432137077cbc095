"""The link, output and settings that a command file describes. docs/drivers.md has the format."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from drivers.connection import Connection
from drivers.cut_off import VoltageTrip
from drivers.link import Link
from drivers.output import Output
from drivers.scpi import Setting, format_number, parse_number, parse_switch
from drivers.transports import Framing

SHIPPED = Path(__file__).parent / "command_files"
LINE_ENDS = {"lf": "\n", "cr": "\r", "crlf": "\r\n"}

parse_volts, parse_amperes = partial(parse_number, units="V"), partial(parse_number, units="A")


def connect(connection: Connection) -> Output:
    """Connect to the instrument of the command file in the option `commands`."""
    file = connection.options["commands"]
    end = LINE_ENDS[file["line_end"]]
    framing = Framing(end, end[-1], file["pause_s"], model=file["model"])
    link = Link(connection, framing, file["error_query"])
    link.require_model(re.escape(file["model"]), f"the {file['model']} of the command file")
    switch = (file[key] for key in ("output_on", "output_off", "output_query", "output_bit"))
    return Output(link, *switch)


def level(entry: Mapping[str, Any], value: float, unit: str) -> Setting:
    """A voltage or current that the station sets."""
    command = entry["set"].replace("{value}", format_number(value))
    return Setting(command, entry["query"], value, entry["resolution"], True, unit)


def trip(link: Link, file: Mapping[str, Any]) -> VoltageTrip | None:
    """The over-voltage trip of a command file that has one."""
    if (entry := file.get("trip")) is None:
        return None
    return VoltageTrip(link, partial(level, entry, unit="V"), entry["enable"], entry["disable"])


def fixed(*entries: Mapping[str, Any] | str) -> list[Setting]:
    """The settings that are made once. An entry that is only `built-in` needs none."""
    return [_fixed(entry) for entry in entries if not isinstance(entry, str)]


def _fixed(entry: Mapping[str, Any]) -> Setting:
    expecting = partial(
        Setting,
        entry["set"] or "",
        entry["query"],
        bit=entry["bit"],
        without=entry["without"],
        advice=entry["advice"] or "",
    )
    if entry["bit"] is not None or entry["expect"].upper() in ("ON", "OFF"):
        return expecting(parse_switch(entry["expect"]))
    try:
        return expecting(parse_number(entry["expect"], "VAW"), units="VAW")
    except ValueError:
        return expecting(entry["expect"])
