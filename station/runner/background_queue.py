"""Handing things to code that may block or fail, without ever holding up the cell's watch."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class BackgroundQueue(Generic[T]):
    """Calls `deliver` with each item in order, on its own thread unless `inline`.

    The first exception ends delivery and is kept in `error`. With `backlog`, the oldest items
    beyond that many are dropped.
    """

    def __init__(
        self, deliver: Callable[[T], None], *, inline: bool, backlog: int | None = None
    ) -> None:
        self.error: BaseException | None = None
        self._deliver = deliver
        self._items: deque[T] = deque(maxlen=backlog)
        self._changed = threading.Condition()
        self._closed = False
        self._busy_since: float | None = None
        self._thread = None if inline else threading.Thread(target=self._work, daemon=True)

    def send(self, item: T) -> None:
        if self._thread is None:
            self._hand_over(item)
            return
        if self._thread.ident is None:
            self._thread.start()
        with self._changed:
            self._items.append(item)
            self._changed.notify()

    @property
    def blocked_s(self) -> float:
        """How long the delivery in hand has taken so far."""
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def close(self, timeout_s: float) -> bool:
        """Wait for what is queued. False if some of it had to be given up."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread is None or self._thread.ident is None:
            return True
        self._thread.join(timeout_s)
        with self._changed:
            self._items.clear()
        return not self._thread.is_alive()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._closed)
                if not self._items:
                    return
                item = self._items.popleft()
            self._hand_over(item)

    def _hand_over(self, item: T) -> None:
        if self.error is not None:
            return
        self._busy_since = time.monotonic()
        try:
            self._deliver(item)
        except BaseException as error:
            self.error = error
        self._busy_since = None
