"""The wires to an instrument, a TCP socket or a pseudo-terminal, and their faults."""

from __future__ import annotations

import os
import select
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sim_backend.emulators.faults import Fault
from sim_backend.emulators.instrument import Instrument
from sim_backend.emulators.scpi import ScpiError

LOOPBACK = "127.0.0.1"
MAX_MESSAGE_BYTES = 1 << 20
POLL_S = 0.02
BAUD, BITS_A_CHARACTER, SERIAL_BUFFER_BYTES = 9600, 11, 100
DEVICE_CLEAR = b"\x03"

# What each fault makes of a reply and its terminator.
SPOILERS: dict[str, Callable[[bytes, bytes], bytes]] = {
    "cut_reply": lambda text, end: text[: (len(text) + 1) // 2],
    "garbled_reply": lambda text, end: text[: len(text) // 2] + b"\xf8~" + text[-1:] + end,
    "empty_reply": lambda text, end: end,
    "no_reply": lambda text, end: b"",
    "stray_reply": lambda text, end: 2 * (text + end),
    "decimal_comma": lambda text, end: text.replace(b".", b",") + end,
}


class Conversation:
    """One client's messages and the replies to them, as the link's faults leave them."""

    def __init__(self, instrument: Instrument, terminator: bytes) -> None:
        self._instrument, self._terminator = instrument, terminator
        self.client = instrument.connect()
        self.heard_at = -float("inf")

    def answer(self, line: bytes) -> bytes:
        """The bytes to send back. Raises `ConnectionError` if the link is to drop."""
        instrument, message = self._instrument, line.decode("latin-1").strip()
        gap_s, self.heard_at = time.monotonic() - self.heard_at, time.monotonic()
        if not message or standing(instrument, "stall"):
            return b""
        if standing(instrument, "offline") or strikes(instrument, "drop_link", message):
            raise ConnectionAbortedError
        instrument.received.append(message)
        pacing = standing(instrument, "needs_pacing")
        if (pacing and gap_s < pacing.size) or strikes(instrument, "ignored_command", message):
            return b""
        if (reply := instrument.execute(message, self.client)) is None:
            return b""
        return spoiled(instrument, message, reply.encode("latin-1"), self._terminator)


def spoiled(instrument: Instrument, message: str, text: bytes, end: bytes) -> bytes:
    """The reply to a message and its terminator, as and when the link's faults let them through."""
    sent = text + end
    for kind, spoil in SPOILERS.items():
        if strikes(instrument, kind, message):
            sent = spoil(text, end)
    if late := strikes(instrument, "late_reply", message):
        instrument.holder.closed.wait(late.size)
    return sent


def strikes(instrument: Instrument, kind: str, message: str) -> Fault | None:
    with instrument.holder.lock:
        return instrument.faults.strikes(kind, instrument.role, message)


def standing(instrument: Instrument, kind: str) -> Fault | None:
    holder = instrument.holder
    with holder.lock:
        if not holder.faults:
            return None
        holder.catch_up()
        return holder.faults.standing(kind, instrument.role)


class Listener:
    """Serves each connection to a free loopback port on a thread of its own."""

    def __init__(self, serve: Callable[[socket.socket], None]) -> None:
        self._serve = serve
        self._socket = socket.create_server((LOOPBACK, 0))
        self.port: int = self._socket.getsockname()[1]
        self._open = True
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._open = False
        # Closing a socket does not wake a thread in accept() everywhere. A connection does.
        with suppress(OSError):
            socket.create_connection((LOOPBACK, self.port), timeout=5).close()
        self._thread.join(5)
        self._socket.close()
        for client, thread in list(self._clients.items()):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
            thread.join(5)

    def _accept(self) -> None:
        while self._open:
            try:
                client, _ = self._socket.accept()
            except OSError:
                time.sleep(POLL_S)
                continue
            thread = threading.Thread(target=self._run, args=(client,), daemon=True)
            self._clients[client] = thread
            thread.start()

    def _run(self, client: socket.socket) -> None:
        try:
            with client, suppress(OSError):
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(client)
        finally:
            del self._clients[client]


class SocketLink:
    """A raw SCPI socket, with line feeds both ways."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._queue: list[socket.socket] = []
        self._blocked_by: Fault | None = None
        self._listener = Listener(self._serve)
        self.resource = f"TCPIP::{LOOPBACK}::{self._listener.port}::SOCKET"

    def close(self) -> None:
        self._listener.close()

    def _serve(self, client: socket.socket) -> None:
        instrument = self._instrument
        if standing(instrument, "offline"):
            return
        blocked = standing(instrument, "blocked_port")
        if blocked is not None and blocked is self._blocked_by:
            while client.recv(4096):
                pass
            return
        self._queue.append(client)
        try:
            while self._queue[0] is not client and standing(instrument, "one_client"):
                if instrument.holder.closed.wait(POLL_S):
                    return
            self._converse(client)
        finally:
            self._queue.remove(client)
            self._blocked_by = standing(instrument, "blocked_port")

    def _converse(self, client: socket.socket) -> None:
        conversation, pending = Conversation(self._instrument, b"\n"), b""
        idle_from = time.monotonic()
        while len(pending) < MAX_MESSAGE_BYTES and (data := client.recv(65536)):
            if sys.platform == "linux":
                # A delayed ACK would hold a client's query for 40 ms behind its last write.
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            idle = standing(self._instrument, "idle_drop")
            if idle and time.monotonic() - idle_from > idle.size:
                return
            *lines, pending = (pending + data).split(b"\n")
            for line in lines:
                if reply := conversation.answer(line):
                    client.sendall(reply)
            idle_from = time.monotonic()


class SerialLink:
    """The 34401A's RS-232 port at 9600 baud, on a pseudo-terminal."""

    resource: str
    _instrument: Instrument
    _own: int
    _clients: int
    _thread: threading.Thread
    _is_at_baud: Callable[[], bool]

    def __init__(self, instrument: Instrument) -> None:
        if sys.platform == "win32":
            raise ValueError("Windows has no pseudo-terminal for a 34401A; use keysight-34461a")
        import termios
        import tty

        self._instrument = instrument
        # This process keeps the client's end open too, so that clients can come and go.
        self._own, self._clients = os.openpty()
        tty.setraw(self._clients)
        settings = termios.tcgetattr(self._clients)
        settings[4] = settings[5] = termios.B9600
        termios.tcsetattr(self._clients, termios.TCSANOW, settings)
        os.set_blocking(self._own, False)
        self._is_at_baud = lambda: termios.tcgetattr(self._clients)[5] == termios.B9600
        self.resource = os.ttyname(self._clients)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Call after the holder has closed."""
        self._thread.join(5)
        os.close(self._own)
        os.close(self._clients)

    def _serve(self) -> None:
        conversation, pending = Conversation(self._instrument, b"\r\n"), b""
        while not self._instrument.holder.closed.is_set():
            if select.select([self._own], [], [], 5 * POLL_S)[0]:
                parts = (pending + os.read(self._own, 4096)).split(b"\n")
                *lines, pending = (part.rpartition(DEVICE_CLEAR)[2] for part in parts)
                pending = pending[: SERIAL_BUFFER_BYTES + 1]
                for line in lines:
                    with suppress(OSError):
                        self._answer(conversation, line)

    def _answer(self, conversation: Conversation, line: bytes) -> None:
        holder, error = self._instrument.holder, None
        if not self._is_at_baud():
            error = ScpiError(511, "RS-232 framing error")
        elif len(line) > SERIAL_BUFFER_BYTES:
            error = ScpiError(521, "Input buffer overflow")
        elif b"?" in line and select.select([self._clients], [], [], 0)[0]:
            error = ScpiError(-410)  # the last reply is unread
        reply = b"" if error else conversation.answer(line)
        with holder.lock:
            if error:
                self._instrument.report(error, conversation.client)
            holder.catch_up()
            holder.wait((len(line) + len(reply)) * BITS_A_CHARACTER / BAUD)
        os.write(self._own, reply)
