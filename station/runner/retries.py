"""Riding through lost replies and dropped links, and keeping a record of them."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TypeVar

from drivers import Clock, LinkError, Meter, RealClock
from station.errors import StationFault
from station.results.findings import note

T = TypeVar("T")

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.05, 0.4  # before an exchange is tried again
THERMOMETER_GAP_S = 10.0  # a cell warms slowly, so its temperature may go unread for this long
THERMOMETER_SLACK_S = 0.15  # how much longer than usual a reading of it is waited for
MOST_LISTED = 5


class Incidents:
    """What went wrong in a run without ending it. The first few are kept, and the rest counted."""

    def __init__(self, elapsed_s: Callable[[], float]) -> None:
        self._elapsed_s = elapsed_s
        self._listed: list[str] = []
        self._count = 0

    def add(self, text: str) -> None:
        self._count += 1
        if self._count <= MOST_LISTED:
            self._listed.append(text)

    def recovered(self, error: Exception | str) -> None:
        """An instrument answers again after this."""
        self.add(f"At {self._elapsed_s():.0f} s the run recovered from a lost reading: {error}")

    @property
    def warnings(self) -> list[str]:
        more = self._count - MOST_LISTED
        texts = self._listed + [f"There were {more} more incidents like these."] * (more > 0)
        return [note("incident", text) for text in texts]


def persisted(exchange: Callable[[], T], tries: int) -> T:
    """Try an exchange up to this often. It is for the time before a run, when nothing is urgent."""
    for _ in range(tries - 1):
        with suppress(LinkError):
            return exchange()
    return exchange()


def retried(exchange: Callable[[], T], pause: Callable[[float], None], incidents: Incidents) -> T:
    """Try an exchange until its link works. `pause` waits, and raises once it is too late."""
    first: LinkError | None = None
    pause_s = FIRST_PAUSE_S
    while True:
        try:
            result = exchange()
        except LinkError as error:
            first = first or error
        else:
            if first is not None:
                incidents.recovered(first)
            return result
        try:
            pause(pause_s)
        except StationFault:
            raise first from None
        pause_s = min(2 * pause_s, LONGEST_PAUSE_S)


class Thermometer:
    """Reads a temperature meter, and gives None while it is briefly silent.

    In real time it is read on a thread of its own, so that a lost reply delays no other reading.
    """

    def __init__(self, meter: Meter, clock: Clock, incidents: Incidents) -> None:
        self._meter, self._clock, self._incidents = meter, clock, incidents
        self._thread = ThreadPoolExecutor(1) if isinstance(clock, RealClock) else None
        self._pending: Future[float] | None = None
        self._read_at_s: float | None = None
        self._try_at_s = clock.now()
        self._error: LinkError | None = None

    def read(self) -> float | None:
        if self._read_at_s is None:
            self._read_at_s = self._clock.now()
        temperature_c, error = None, self._error
        try:
            if self._clock.now() >= self._try_at_s:
                temperature_c = self._try()
        except LinkError as lost:
            self._error = error = error or lost
            self._try_at_s = self._clock.now() + (self._clock.now() - self._read_at_s) / 3
        if temperature_c is not None:
            self._read_at_s, self._error = self._clock.now(), None
            if error is not None:
                self._incidents.recovered(error)
        elif self._clock.now() - self._read_at_s > THERMOMETER_GAP_S:
            raise error or StationFault(
                f"The thermometer has not answered for {THERMOMETER_GAP_S:g} s. Check its link."
            )
        return temperature_c

    def close(self) -> None:
        if self._thread is not None:
            self._thread.shutdown(wait=False)

    def _try(self) -> float | None:
        if self._thread is None:
            return self._meter.read()
        if self._pending is None:
            self._pending = self._thread.submit(self._meter.read)
            wait([self._pending], 2 * self._meter.reading_time_s + THERMOMETER_SLACK_S)
        if not self._pending.done():
            return None
        done, self._pending = self._pending, None
        return done.result()
