"""The serial link of a ZKETECH EBC: commands that get no reply, and frames that come unasked."""

from __future__ import annotations

import math
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import IntEnum
from functools import reduce
from itertools import pairwise
from operator import xor
from statistics import median
from typing import Any

from drivers import wire_log
from drivers.clock import Clock, RealClock
from drivers.connection import Connection, serial_port, socket_address
from drivers.interfaces import LinkError

BASE = 240  # so that no byte of a payload looks like the start or the end of a frame
FRAME = re.compile(rb"\xfa([\x00-\xef]{17})\xf8")
EMULATED = b"EM"  # in two bytes that are zero on every real unit on record
BYTE_GAP_S, TICK_S = 0.01, 0.02  # a unit has lost commands that were sent at full speed
USUAL_BEAT_S, LATE_S = 2.0, 0.6
DUE_S = 0.15  # a frame that is due within this time is waited for


class Command(IntEnum):
    """All that is ever sent. Byte 04, which overwrites the calibration, must never be added."""

    DISCHARGE = 0x01
    STOP = 0x02
    CONNECT = 0x05
    DISCONNECT = 0x06
    CHANGE_DISCHARGE = 0x07
    CHARGE = 0x21


@dataclass(frozen=True)
class Frame:
    """What a unit says of itself. `echo` has the numbers of its last order, in most frames."""

    is_running: bool
    has_ended: bool
    is_charge: bool
    current_a: float
    voltage_v: float
    echo: tuple[int, ...] | None
    model: int
    is_emulated: bool
    at_s: float = -math.inf


def encode(command: Command, numbers: Sequence[int] = (0, 0, 0)) -> bytes:
    """The ten bytes of a command."""
    payload = bytes([Command(command), *(part for each in numbers for part in divmod(each, BASE))])
    return bytes([0xFA, *payload, reduce(xor, payload) % BASE, 0xF8])


def decode(data: bytes) -> list[Frame]:
    """The whole, sound frames among these bytes."""
    frames = []
    for *body, checksum in FRAME.findall(data):
        if reduce(xor, body) % BASE == checksum:
            current, voltage, _, _, *echo = (
                BASE * body[at] + body[at + 1] for at in range(1, 15, 2)
            )
            state, mode = divmod(body[0] % 100, 10)
            frames.append(
                Frame(
                    is_running=state not in (0, 2),
                    has_ended=state == 2,
                    is_charge=mode == 2,
                    current_a=current / 100 * (1 if mode == 2 else -1) + 0.0,
                    voltage_v=voltage / 1000,
                    echo=tuple(echo) if body[0] < 100 else None,
                    model=body[15],
                    is_emulated=bytes(body[7:9]) == EMULATED,
                )
            )
    return frames


class FrameLink:
    """Connects on first use, and again after a loss. Frames are dated on `clock` as they come.

    `may_have_ended` is whether, since the last command, the unit said that it had ended by itself
    or a frame that could have said so was lost.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.clock: Clock = RealClock(connection.clock_rate)
        self.beat_s = USUAL_BEAT_S
        self.newest: Frame | None = None
        self.may_have_ended = False
        self._port: Any = None
        self._unread, self._heard_noise = b"", False
        self._looked_at_s = -math.inf

    def keep_time(self, clock: Clock) -> None:
        if clock is not self.clock:
            self.clock, self._looked_at_s = clock, -math.inf
            self.newest = self.newest and replace(self.newest, at_s=-math.inf)

    def send(self, command: Command, numbers: Sequence[int] = (0, 0, 0)) -> None:
        self._look()
        data, sent_at = encode(command, numbers), datetime.now(UTC)
        for byte in data:
            self.clock.sleep_until(self.clock.now() + BYTE_GAP_S)
            self._transfer(bytes([byte]))
        self._look()
        self.may_have_ended = False
        wire_log.add(self._connection, sent_at, [data.hex(" ")], None, None)

    def latest(self) -> Frame:
        """The newest frame, or the next if that is about due."""
        seen = self._look()
        frame = self.newest
        if frame and self.clock.now() - frame.at_s < max(self.beat_s - DUE_S, seen * TICK_S):
            return frame
        return self.next_frame()

    def next_frame(self, may_miss: int = 0) -> Frame:
        """Wait for a frame, allowing for some that are lost. Raises `LinkError`."""
        clock, last_s = self.clock, self.newest.at_s if self.newest else -math.inf
        # On the computer's own clock, a busy computer is given a second as well.
        host_s = clock.rate if isinstance(clock, RealClock) else 0.0
        deadline_s = clock.now() + (1 + may_miss) * self.beat_s + max(LATE_S, host_s)
        clock.sleep_until(last_s + self.beat_s - DUE_S)
        while not self._look():
            if clock.now() > deadline_s:
                self.may_have_ended = True
                raise self._lost(
                    "its frames are garbled. Use the maker's cable, and keep it from the leads."
                    if self._heard_noise
                    else "it sends nothing. Check its power and port, and replug its cable."
                )
            clock.sleep_until(clock.now() + TICK_S)
        assert self.newest is not None
        return self.newest

    def learn_beat(self) -> None:
        """Time a few frames: two seconds apart is on record, and ten a second is said."""
        self._look()
        self.newest, self.beat_s, times_s = None, USUAL_BEAT_S, []
        for _ in range(4):
            times_s.append(self.next_frame(may_miss=1).at_s)
            self.newest = None
        gap_s = median(after - before for before, after in pairwise(times_s))
        self.beat_s = min(max(round(gap_s, 1), 0.1), USUAL_BEAT_S)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def _look(self) -> bool:
        """Take in what has come. A frame that has been waiting is dated by the beat."""
        data = self._unread + self._transfer(None)
        now_s, frames = self.clock.now(), decode(data)
        self._unread = data[max(data.rfind(b"\xf8") + 1, len(data) - 18) :]
        self._heard_noise = not frames and (self._heard_noise or len(data) > len(self._unread))
        if frames:
            at_s, last_s = now_s, self.newest.at_s if self.newest else -math.inf
            if now_s - self._looked_at_s > 3 * TICK_S and math.isfinite(last_s):
                beats = max((now_s - last_s + TICK_S) // self.beat_s, 1)
                at_s = min(last_s + beats * self.beat_s, now_s)
            has_gap = math.isfinite(last_s) and at_s - last_s > (len(frames) + 0.5) * self.beat_s
            self.may_have_ended |= has_gap or any(each.has_ended for each in frames)
            self.newest = replace(frames[-1], at_s=at_s)
        if done := data[: len(data) - len(self._unread)]:
            wire_log.add(self._connection, datetime.now(UTC), [], done.hex(" "), None)
        self._looked_at_s = now_s
        return bool(frames)

    def _transfer(self, data: bytes | None) -> bytes:
        """Write these bytes, or with None read what is there."""
        try:
            if self._port is None:
                self._port = self._open()
                self._port.write(encode(Command.CONNECT))
            if data is None:
                return bytes(self._port.read(65536))
            self._port.write(data)
        except Exception as error:  # pyserial lets the operating system's own errors through
            raise self._lost(
                f"the link failed ({error}). Check the port and the cable, and close the maker's "
                "program."
            ) from error
        return b""

    def _open(self) -> Any:
        connection = self._connection
        if (port := serial_port(connection.resource)) is None:
            return _SerialServer(socket_address(connection.resource), connection.timeout_s)
        import serial

        wait_s = connection.timeout_s
        return serial.Serial(
            port, 9600, parity="E", timeout=0, write_timeout=wait_s, exclusive=True
        )

    def _lost(self, problem: str) -> LinkError:
        self.close()
        wire_log.add(self._connection, datetime.now(UTC), [], None, problem)
        return LinkError(f"The EBC at {self._connection.resource}: {problem}")


class _SerialServer:
    """A serial port that is reached by a raw socket, as the emulator's is."""

    def __init__(self, address: tuple[str, int], timeout_s: float) -> None:
        self._socket = socket.create_connection(address, timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setblocking(False)
        self.write, self.close = self._socket.sendall, self._socket.close

    def read(self, most: int) -> bytes:
        with suppress(BlockingIOError):
            if not (data := self._socket.recv(most)):
                raise ConnectionError("it was closed")
            return data
        return b""
