"""Lines of bytes over VISA or RS-232. Any call here may block or raise anything: see `Link`."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from drivers.connection import Connection, serial_port
from drivers.wire_log import ReplayTransport

MAX_REPLY_BYTES = 4096
SERIAL_OPTIONS = ("baud_rate", "data_bits", "parity", "stop_bits")
PARITIES = {"none": "N", "even": "E", "odd": "O"}

_loading_visa = threading.Lock()


@dataclass(frozen=True)
class Framing:
    """How a model wants to be spoken to.

    `pause_s` follows every message. `compound` says that several commands may share one.
    `serial_greeting` is sent first on RS-232 only. `model` is for `parse_identity`.
    """

    write_end: str = "\n"
    read_end: str = "\n"
    pause_s: float = 0.0
    compound: bool = False
    serial_greeting: tuple[str, ...] = ()
    stop_bits: int = 1
    model: str = ""


class Transport(Protocol):
    def write(self, data: bytes) -> None: ...

    def read_line(self, within_s: float) -> bytes:
        """A whole line with its terminator, or `TimeoutError`. It may overrun `within_s`."""

    def close(self) -> None: ...


def opener(connection: Connection, framing: Framing) -> Callable[[], Transport]:
    """What opens this connection. Libraries are loaded now, so as not to eat into a deadline."""
    if connection.replay is not None:
        recorded = ReplayTransport(connection.replay, connection.resource)
        return lambda: recorded
    if (port := serial_port(connection.resource)) is not None:
        return partial(SerialTransport, port, connection, framing)
    import pyvisa

    with _loading_visa:
        manager = pyvisa.ResourceManager(connection.visa_library)
    return partial(VisaTransport, manager, connection, framing)


class VisaTransport:
    """LAN, USB and GPIB."""

    def __init__(self, manager: Any, connection: Connection, framing: Framing) -> None:
        timeout_ms = round(1000 * connection.timeout_s)
        self._resource = manager.open_resource(
            connection.resource,
            open_timeout=timeout_ms,
            timeout=timeout_ms,
            read_termination=framing.read_end,
        )
        # pyvisa-py leaves Nagle's algorithm on and cannot set VI_ATTR_TCPIP_NODELAY. A message
        # that follows an unanswered one would wait 40 to 200 ms for its acknowledgement.
        session = getattr(manager.visalib, "sessions", {}).get(self._resource.session)
        if isinstance(raw := getattr(session, "interface", None), socket.socket):
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Over VXI-11, USB and GPIB, replies to an earlier client wait in the instrument. A raw
        # socket starts empty, and `clear` does not return on one that has closed.
        if not connection.resource.upper().endswith("SOCKET"):
            with suppress(Exception):  # not every library can clear every interface
                self._resource.clear()

    def write(self, data: bytes) -> None:
        self._resource.write_raw(data)

    def read_line(self, within_s: float) -> bytes:
        """The library aborts a USB read only at its own timeout, which must precede any close."""
        from pyvisa import VisaIOError, constants

        try:
            self._resource.timeout = max(round(1000 * within_s), 1)
            line: bytes = self._resource.read_bytes(MAX_REPLY_BYTES, break_on_termchar=True)
        except VisaIOError as error:
            if error.error_code == constants.StatusCode.error_timeout:
                raise TimeoutError from None
            raise
        if len(line) >= MAX_REPLY_BYTES:
            raise OSError("the reply does not end")
        return line

    def close(self) -> None:
        self._resource.close()


class SerialTransport:
    """RS-232, opened exclusively."""

    def __init__(self, port: str, connection: Connection, framing: Framing) -> None:
        import serial

        options = connection.options
        self._end = framing.read_end.encode("ascii")
        self.unfinished = bytearray()
        self._closed = False
        self._port = serial.Serial(
            port,
            baudrate=int(options.get("baud_rate", 9600)),
            bytesize=int(options.get("data_bits", 8)),
            parity=PARITIES[options.get("parity", "none")],
            stopbits=int(options.get("stop_bits", framing.stop_bits)),
            timeout=connection.timeout_s,
            write_timeout=connection.timeout_s,
            exclusive=True,
        )

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read_line(self, within_s: float) -> bytes:
        line = self.unfinished = bytearray()
        while not line.endswith(self._end):
            if self._closed or len(line) >= MAX_REPLY_BYTES or not (byte := self._port.read()):
                raise TimeoutError
            line += byte
        self.unfinished = bytearray()
        return bytes(line)

    def close(self) -> None:
        self._closed = True
        self._port.cancel_read()
        self._port.close()
