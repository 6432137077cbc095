"""One clock for a fast rig and its station. A request is a deadline, and its reply the time."""

from __future__ import annotations

import socket
import struct
from contextlib import suppress

from drivers import Clock
from sim_backend.pacing import PacedClock

TIME = struct.Struct("!d")
# In the host's seconds: longer than a station waits for a lost reply, and short enough that a
# frozen one meets the Keysight's watchdog on time.
PATIENCE_S = 4.5
LONGEST_WAIT_S = 0.1
TIMEOUT_S = 10.0


def serve(clock: Clock, rate: float, client: socket.socket) -> None:
    """Let this client lead the clock until it hangs up."""
    paced = clock if isinstance(clock, PacedClock) else None
    try:
        with client.makefile("rb") as requests:
            while len(request := requests.read(TIME.size)) == TIME.size:
                if paced:
                    paced.lead()
                (deadline_s,), now_s = TIME.unpack(request), clock.now()
                if deadline_s > now_s:
                    clock.sleep_until(min(deadline_s, now_s + LONGEST_WAIT_S * rate))
                client.sendall(TIME.pack(clock.now()))
    finally:
        if paced:
            paced.release()


class RigClock:
    """The station's end. It never raises: if the rig is gone, its instruments will say so."""

    def __init__(self, link: socket.socket, rate: float) -> None:
        self.rate = rate
        self._link, self._replies = link, link.makefile("rb")
        self._time_s = 0.0
        link.settimeout(TIMEOUT_S)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def now(self) -> float:
        return self._ask(0.0)

    def sleep_until(self, deadline_s: float) -> None:
        while self._time_s < deadline_s:
            self._ask(deadline_s)

    def close(self) -> None:
        self._replies.close()
        self._link.close()

    def _ask(self, deadline_s: float) -> float:
        with suppress(OSError, struct.error):
            self._link.sendall(TIME.pack(deadline_s))
            self._time_s = float(TIME.unpack(self._replies.read(TIME.size))[0])
            return self._time_s
        self.close()
        self._time_s = max(self._time_s, deadline_s)
        return self._time_s
