"""Telling a reading that is stuck from one that is merely steady."""

from __future__ import annotations

from collections import deque
from itertools import pairwise
from statistics import median

WINDOW = 20


class StuckReading:
    """Counts exact repeats of a signal, and judges them by how it moved before.

    A signal that moved by many counts of its resolution on every reading cannot repeat itself
    for long. One from a coarse meter, or from a quiet cell, can.
    """

    def __init__(self, coarsest: float) -> None:
        self.resolution = coarsest
        self.repeats = 0
        self._last: float | None = None
        self._changes: deque[float] = deque(maxlen=WINDOW)

    def add(self, value: float) -> None:
        if value == self._last:
            self.repeats += 1
            return
        if self._last is not None:
            if self.repeats:
                self._changes.clear()
            self._changes.append(value - self._last)
            self.resolution = min(self.resolution, abs(value - self._last))
        self._last, self.repeats = value, 0

    def forget_drift(self) -> None:
        """The cell may now stand still. Noise, which bends the signal both ways, would go on."""
        bends = [(after - before) / self.resolution for before, after in pairwise(self._changes)]
        if min(sum(bend > 3 for bend in bends), sum(bend < -3 for bend in bends)) < WINDOW // 5:
            self._changes.clear()

    @property
    def frozen(self) -> bool:
        if self.repeats < 5 or len(self._changes) < WINDOW:
            return False
        counts = median(map(abs, self._changes)) / self.resolution
        return counts >= 20 or self.repeats >= WINDOW
