"""One connection, used from a thread of its own so that no call can outlast its deadline."""

from __future__ import annotations

import math
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress

from drivers.transports import Framing, Transport

CLOSE_WAIT_S = 0.5
CLEAN_UP_S = 0.2  # for a library to abort a read that has timed out

_Job = tuple[Sequence[str], float | None, Future[str]]


class LinkThread:
    """Sends and receives lines. Once closed it sends nothing more, even if a stuck call returns.

    The libraries' own timeouts do not cover writes, name look-ups or a change of the wall clock.
    """

    def __init__(
        self, open_transport: Callable[[], Transport], framing: Framing, timeout_s: float
    ) -> None:
        self._open_transport, self._framing, self._timeout_s = open_transport, framing, timeout_s
        self._transport: Transport | None = None
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._closed = False
        self._reply: Future[str] | None = None
        self._thread = threading.Thread(target=self._serve, name="instrument link", daemon=True)
        self._thread.start()

    @property
    def unfinished(self) -> bytes:
        """What has arrived of a reply that has not ended, where the transport can tell."""
        return bytes(getattr(self._transport, "unfinished", b""))

    def exchange(self, messages: Sequence[str], *, read: bool, within_s: float = math.inf) -> str:
        """Send the messages, then read a line if asked. Raises whatever the transport does."""
        reply: Future[str] = Future()
        self._reply = reply
        allowed_s = min(self._timeout_s, within_s) + len(messages) * self._framing.pause_s
        self._jobs.put((messages, time.monotonic() + allowed_s if read else None, reply))
        return reply.result(allowed_s + CLEAN_UP_S)

    def close(self) -> None:
        """Hang up, so that an instrument that allows one connection can take the next."""
        self._closed = True
        self._jobs.put(None)
        if self._reply is None or self._reply.done():
            self._thread.join(CLOSE_WAIT_S)
        if self._thread.is_alive():
            closer = threading.Thread(target=self._hang_up, daemon=True)
            closer.start()
            closer.join(CLOSE_WAIT_S)

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            messages, read_by_s, reply = job
            try:
                reply.set_result(self._exchange(messages, read_by_s))
            except Exception as error:
                reply.set_exception(error)
        self._hang_up()

    def _exchange(self, messages: Sequence[str], read_by_s: float | None) -> str:
        transport = self._transport = self._transport or self._open_transport()
        for message in messages:
            if self._closed:
                raise TimeoutError
            transport.write((message + self._framing.write_end).encode("ascii"))
            if self._framing.pause_s:
                time.sleep(self._framing.pause_s)
        if read_by_s is None:
            return ""
        line = transport.read_line(read_by_s - time.monotonic())
        return line.decode("ascii", "backslashreplace").strip()

    def _hang_up(self) -> None:
        transport, self._transport = self._transport, None
        if transport is not None:
            with suppress(Exception):
                transport.close()
