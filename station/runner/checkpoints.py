"""Asking the caller whether a test has gone far enough, while the cell stays under watch."""

from __future__ import annotations

import logging
import math
import threading
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from drivers import Clock, RealClock, VirtualClock
from station.runner.background_queue import BackgroundQueue
from station.traces.samples import Phase, Sample
from station.traces.sensors import bridged_temperature
from station.traces.trace import Trace

PACED_WAIT_S = 0.5  # of the host's time for each reading, while an answer is awaited

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoint:
    """The run so far, with its conditioning as history. The one at `full` is the last."""

    trace: Trace
    full: bool


@dataclass(frozen=True)
class Decision:
    """The answer to a checkpoint. The leaving charge is a share of `capacity_ah`, if given."""

    enough: bool
    capacity_ah: float | None = None


class RecordedRows:
    """A run's samples, at 40 bytes each."""

    _PHASES = tuple(Phase)

    def __init__(self) -> None:
        self._values = array("d")

    def add(self, row: Sample) -> None:
        temperature_c = math.nan if row.temperature_c is None else row.temperature_c
        phase = self._PHASES.index(row.phase)
        self._values.extend((row.time_s, row.current_a, row.voltage_v, temperature_c, phase))

    def __iter__(self) -> Iterator[Sample]:
        for at in range(0, len(self._values), 5):
            time_s, current_a, voltage_v, degc, phase = self._values[at : at + 5]
            known_c = None if math.isnan(degc) else degc
            yield Sample(time_s, current_a, voltage_v, known_c, self._PHASES[int(phase)])

    def trace(self, excitation_start_s: float | None) -> Trace:
        time_s, current_a, voltage_v, degc, _ = np.array(self._values).reshape(-1, 5).T.copy()
        temperature_c = bridged_temperature(time_s, degc)
        return Trace(time_s, current_a, voltage_v, temperature_c, excitation_start_s, "the test")


class Decider:
    """Calls `decide` on a thread of its own, or at once where the clock is virtual.

    A checkpoint that comes while another is in hand waits, and only the newest one does.
    """

    def __init__(
        self, decide: Callable[[Checkpoint], Decision], clock: Clock, warn: Callable[[str], None]
    ) -> None:
        self.decision = Decision(enough=False)
        self.answered = False
        self._decide, self._warn = decide, warn
        self._queue = BackgroundQueue(
            self._answer, inline=isinstance(clock, VirtualClock), backlog=1
        )
        self._paced = not isinstance(clock, RealClock) and getattr(clock, "rate", 1.0) > 1
        self._newest: Checkpoint | None = None
        self._idle = threading.Event()
        self._idle.set()

    def ask(self, checkpoint: Checkpoint) -> None:
        self._newest = checkpoint
        self._idle.clear()
        self._queue.send(checkpoint)

    def poll(self) -> Decision:
        """The latest decision. A fast simulation is slowed to about real time until it comes."""
        if self._paced:
            self._idle.wait(PACED_WAIT_S)
        if self._queue.error is not None:
            raise self._queue.error
        return self.decision

    def close(self) -> None:
        """Drop what waits. A call in hand finishes by itself."""
        self._queue.close(0.0)

    def _answer(self, checkpoint: Checkpoint) -> None:
        try:
            if not self.decision.enough:
                self.decision, self.answered = self._decide(checkpoint), True
        except Exception as error:
            log.debug("A checkpoint failed", exc_info=error)
            self._warn(f"A checkpoint gave no result, so the test went on: {error}")
        finally:
            if checkpoint is self._newest:
                self._newest = None
                self._idle.set()
