"""Time as the station sees it, injected so that one runner serves benches and simulations."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Protocol


class Clock(Protocol):
    """Monotonic seconds from an arbitrary origin."""

    def now(self) -> float:
        """The present time."""

    def sleep_until(self, deadline_s: float) -> None:
        """Return at the deadline, or at once if it has passed."""


class RealClock:
    """The computer's clock. A rate above 1 suits an emulator running that much faster."""

    def __init__(self, rate: float = 1.0) -> None:
        if not 0 < rate < float("inf"):
            raise ValueError(f"a clock's rate must be a positive number, not {rate}")
        self.rate = rate
        self._origin = time.perf_counter()

    def now(self) -> float:
        return (time.perf_counter() - self._origin) * self.rate

    def sleep_until(self, deadline_s: float) -> None:
        while (left_s := deadline_s - self.now()) > 0:
            time.sleep(left_s / self.rate)


class VirtualClock:
    """A clock that jumps to each deadline, so a simulation runs as fast as it can.

    Each of `watchers` is called before and after a jump, for an emulator that speaks unasked.
    """

    def __init__(self) -> None:
        self._now_s = 0.0
        self.watchers: list[Callable[[], None]] = []

    def now(self) -> float:
        return self._now_s

    def sleep_until(self, deadline_s: float) -> None:
        for time_s in (self._now_s, deadline_s):
            self._now_s = max(self._now_s, time_s)
            for watch in self.watchers:
                watch()
