"""A fast clock that waits for the station.

At 200 times real time, a 50 ms hiccup of the host would be ten seconds for the cell. So while a
station leads this clock, time passes only when the station waits or an instrument takes a reading,
and a trace is the same however busy the computer was.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable

# The host's seconds by which a clock that has fallen behind its rate may catch up.
CATCH_UP_S = 1.0


class PacedClock:
    """Runs at `rate` times real time, or while it is led, at most that fast.

    A leader that is silent for `patience_s` of real time is taken to be frozen. The clock then
    makes up that time and runs on, as the cell of a frozen station would. `watchers` are as for
    `VirtualClock`.
    """

    def __init__(self, rate: float, patience_s: float = math.inf) -> None:
        self.rate, self._patience_s = rate, patience_s
        self._lock = threading.Lock()
        self._origin = self._led_at = time.perf_counter()
        self._held_s: float | None = None
        self.watchers: list[Callable[[], None]] = []

    def lead(self) -> None:
        """Stand still from now on, but for `sleep_until`. Each call renews the patience."""
        with self._lock:
            self._held_s = self._now_s()
            self._led_at = time.perf_counter()

    def release(self) -> None:
        """Run on from where it stands."""
        with self._lock:
            self._run_from(self._now_s(), time.perf_counter())

    def now(self) -> float:
        with self._lock:
            return self._now_s()

    def sleep_until(self, deadline_s: float) -> None:
        for time_s in (-math.inf, deadline_s):
            self._reach(time_s)
            for watch in self.watchers:
                watch()

    def _reach(self, deadline_s: float) -> None:
        while True:
            with self._lock:
                if self._now_s() >= deadline_s:
                    return
                wait_s = self._origin + deadline_s / self.rate - time.perf_counter()
                if wait_s <= 0 and self._held_s is not None:
                    self._origin += max(-wait_s - CATCH_UP_S, 0)
                    self._held_s = deadline_s
                    return
            time.sleep(max(wait_s, 0))

    def _now_s(self) -> float:
        host_s = time.perf_counter()
        if self._held_s is not None and host_s - self._led_at > self._patience_s:
            self._run_from(self._held_s, self._led_at)
        return (host_s - self._origin) * self.rate if self._held_s is None else self._held_s

    def _run_from(self, time_s: float, host_s: float) -> None:
        self._origin, self._held_s = host_s - time_s / self.rate, None
