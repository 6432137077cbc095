"""Where an instrument is, and what its driver is told about it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from drivers.interfaces import InstrumentError

_SERIAL = re.compile(r"(?P<port>COM\d+|/\S+?)|ASRL(?P<visa>\S+?)(::INSTR)?", re.IGNORECASE)
RAW_SOCKET = re.compile(r"TCPIP\d*::(?P<host>[^:]+)::(?P<port>[0-9]{1,5})::SOCKET", re.IGNORECASE)


@dataclass(frozen=True)
class Connection:
    """What a driver is made from. It is plain data, so that another process can reconnect.

    `resource` is a VISA resource name or a serial port. `timeout_s` is real time, whatever the
    `clock_rate`. `options` holds the driver's own keys from the bench file. With `replay`, a
    wire log, the replies come from that file and no instrument is contacted.
    """

    resource: str
    visa_library: str = "@py"
    timeout_s: float = 3.0
    clock_rate: float = 1.0
    wire_log: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    replay: str | None = None

    def choice(self, option: str, choices: Mapping[str, Any], default: str | None = None) -> Any:
        """What `choices` holds for an option's value."""
        value = str(self.options.get(option, default)).lower()
        if value not in choices:
            raise InstrumentError(
                f"{self.resource}: set `{option}` in the bench file to one of {', '.join(choices)}."
            )
        return choices[value]


def serial_port(resource: str) -> str | None:
    """The port that a resource names, as pyserial spells it; None if it is not a serial port."""
    match = _SERIAL.fullmatch(resource.removeprefix("\\\\.\\"))
    if match is None:
        return None
    port = match["port"] or match["visa"]
    if port.isdecimal():
        return f"COM{port}"
    return port if port.startswith("/") else port.upper()


def socket_address(resource: str) -> tuple[str, int]:
    """The host and port of a raw socket's resource."""
    if (match := RAW_SOCKET.fullmatch(resource)) is None:
        raise InstrumentError(f"{resource} is not an address like TCPIP::HOST::PORT::SOCKET.")
    return match["host"], int(match["port"])
