"""How fast a resting cell loses voltage, from the readings in its history.

Two things look like a leak and are none: the voltage relaxes after any current, and two meters
differ. Both widen the rate's interval, which narrows as the days go by.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from station.archive.records import RunRecord
from station.results.result import Quantity
from station.traces.kinds import KINDS
from station.traces.samples import Outcome

DAY_S = 86_400
RELAXATION_MV = 150.0  # the most that is still to come when the current stops
NEARLY_EMPTY, EMPTY_FACTOR = 0.1, 4  # such a cell's curve is steep, so it relaxes by more
SAME_METER_MV, OTHER_METER_MV = 2.0, 10.0  # the first is mostly a change in the room's temperature
LEAST_DAYS = 0.8  # so that the next morning counts as a day later
TOLD_MV_PER_DAY = 2.0  # a rate is given once it is known this closely, or to half its size
FINE_MV_PER_DAY = 0.25  # no older reading is used to do better than this


@dataclass(frozen=True)
class _Reading:
    day: float
    millivolts: float
    meter: object
    relaxing_mv: float
    settled: bool


@dataclass(frozen=True)
class SelfDischarge:
    """`rate` is the latest that could be told, in mV a day over `days`. A fall is positive.

    `rest` holds the readings since the last current, which ended on `rest_day`. Days are counted
    from 1970, with any that a simulator let pass.
    """

    rate: Quantity | None
    days: float
    rest: Sequence[_Reading]
    rest_day: float

    def __str__(self) -> str:
        if rate := self.rate:
            return (
                f"Self-discharge is {rate.value:z.1f} mV a day ({rate.low:z.1f} to "
                f"{rate.high:z.1f}), over {self.days:.1f} days."
            )
        now = self.rest[-1].day if self.rest else self.rest_day
        days = max(math.ceil(self.due_day() - now - 0.05), 1)
        return (
            "It is too early to tell its self-discharge from relaxation and the meter's error. "
            f"Read it again in {days} day{'s' * (days > 1)}, on the same channel."
        )

    def due_day(self, limit_mv_per_day: float = math.inf) -> float:
        """When another reading is worth taking: a first one at rest, or one that can settle it."""
        if not (settled := [each for each in self.rest if each.settled]):
            return self.rest_day + LEAST_DAYS
        reach = min(max(limit_mv_per_day / 2, FINE_MV_PER_DAY), TOLD_MV_PER_DAY)
        first, last = settled[0], settled[-1]
        soonest = min(each.day + (each.relaxing_mv + SAME_METER_MV) / reach for each in settled)
        return max(soonest, last.day + max((last.day - first.day) / 2, LEAST_DAYS))


def self_discharge(history: Sequence[RunRecord]) -> SelfDischarge:
    """What a cell's runs, oldest first, show of its self-discharge."""
    told: tuple[Quantity | None, float] = None, 0.0
    rest: list[_Reading] = []
    rest_day, factor, passed = -math.inf, 1, 0.0
    for run in history:
        passed = run.days_passed or passed
        day = (run.ended_at or run.started_at).timestamp() / DAY_S + passed
        if KINDS[run.kind].drives and run.outcome != Outcome.REJECTED:
            rest, rest_day = [], day
            is_low = run.left_at_soc is not None and run.left_at_soc < NEARLY_EMPTY
            factor = EMPTY_FACTOR if is_low else 1
        if run.leaving_v is None or not run.in_use:
            continue
        # A cell that has had no current here is taken to have rested a day when it first came.
        rest_day = day - 1 if math.isinf(rest_day) else rest_day
        rested = max(day - rest_day, 0.0)
        relaxing_mv = factor * RELAXATION_MV / math.sqrt(1 + rested * DAY_S / 60)
        unit = run.instruments.get("voltage_meter") or run.instruments.get("cycler")
        meter = run.bench, run.channel, unit
        now = _Reading(day, 1000 * run.leaving_v, meter, relaxing_mv, rested >= LEAST_DAYS - 1e-6)
        if rates := [found for then in reversed(rest) if (found := _between(then, now))]:
            told = min(rates, key=lambda each: max(each[0].high - each[0].value, FINE_MV_PER_DAY))
        rest.append(now)
    return SelfDischarge(*told, rest, rest_day)


def _between(then: _Reading, now: _Reading) -> tuple[Quantity, float] | None:
    """The rate and the days between two readings, unless it is too early, or it was charged."""
    if (days := now.day - then.day) < LEAST_DAYS:
        return None
    rate = (then.millivolts - now.millivolts) / days
    meter_mv = SAME_METER_MV if then.meter == now.meter else OTHER_METER_MV
    reach = (then.relaxing_mv + meter_mv) / days
    if reach > max(TOLD_MV_PER_DAY, rate / 2) or rate + reach < 0:
        return None
    return Quantity(rate, rate - reach, rate + reach), days
