"""Adaptive tests: estimating at each checkpoint, and deciding whether to carry on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from station.results.findings import Effect, note
from station.results.grading import Grade, Limits, grade
from station.results.result import Result
from station.runner import Checkpoint, Decision
from station.traces.trace import Trace

CAPPED = note(
    "time_capped",
    "The test reached its time limit with its result still open. A longer test would settle it.",
)


@dataclass(frozen=True)
class Interim:
    """A result that an adaptive test gave on its way, from its samples up to `time_s`."""

    time_s: float
    result: Result
    grade: Grade | None


def is_enough(result: Result, limits: Limits | None, precision: float | None) -> bool:
    """The stopping rule: whether this result leaves nothing open that the user asked for.

    `precision` is how far SOH's interval may reach on either side of its value, in points.
    """
    if limits is not None and not grade(result, limits).settled:
        return False
    if precision is None:
        return True
    soh = result.soh_percent
    reach = max(soh.high - soh.value, soh.value - soh.low)
    return result.reliable and not result.having(Effect.BOUND) and reach <= precision


@dataclass
class Checkpoints:
    """The answers to one test's checkpoints. `final` is the result on which the test ended.

    From `max_s` on, any result ends the test, and one that is still open says so.
    """

    estimate: Callable[[Trace], Result]
    limits: Limits | None
    precision: float | None
    show: Callable[[Interim], None]
    max_s: float = math.inf
    final: Result | None = None

    def __call__(self, checkpoint: Checkpoint) -> Decision:
        result = self.estimate(checkpoint.trace)
        verdict = grade(result, self.limits) if self.limits else None
        time_s = float(checkpoint.trace.time_s[-1])
        self.show(Interim(time_s, replace(result, curves=None), verdict))
        if is_enough(result, self.limits, self.precision):
            self.final = result
        elif time_s >= self.max_s:
            self.final = result.adding(CAPPED)
        capacity_ah = result.capacity_ah.value if result.reliable else None
        return Decision(self.final is not None, capacity_ah)
