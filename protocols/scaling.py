"""Slowing a protocol down until it is within a cell's current limits."""

from __future__ import annotations

import math
from typing import TypeVar

from protocols.protocol import Current, Protocol, Step

CurrentT = TypeVar("CurrentT", bound=Current)


def slowed(
    protocol: Protocol, capacity_ah: float, max_charge_a: float, max_discharge_a: float
) -> Protocol:
    """The protocol with no current beyond these limits; an equal one if it had none.

    An excitation's steps are slowed by one factor and lengthened by it, so it keeps its shape
    and its charge. Conditioning and cycle currents are only cut to the limit.
    """

    def factor(current: Current, most_a: float) -> float:
        over = abs(current.amperes(capacity_ah)) / most_a
        return over if over > 1 + 1e-9 else 1.0

    def cut(current: Current, most_a: float) -> Current:
        return _divided(current, factor(current, most_a))

    def below(hold_until: Current, *currents: Current) -> Current:
        return cut(hold_until, min(each.amperes(capacity_ah) for each in currents) / 2)

    def within_limits(steps: tuple[Step, ...]) -> tuple[Step, ...]:
        slower = max(
            factor(step, max_charge_a if step.amperes(1) > 0 else max_discharge_a) for step in steps
        )
        if slower == 1:
            return steps
        return tuple(
            _divided(step, slower).model_copy(
                update={"duration_s": step.duration_s and float(round(step.duration_s * slower))}
            )
            for step in steps
        )

    content = dict(protocol)
    content["steps"] = within_limits(protocol.steps)
    if arrival := protocol.arrival:
        ranges = tuple(
            each.model_copy(update={"steps": within_limits(each.steps)}) for each in arrival.ranges
        )
        content["arrival"] = arrival.model_copy(update={"ranges": ranges})
    plan = protocol.conditioning
    discharge = cut(plan.discharge, max_discharge_a)
    content["conditioning"] = plan.model_copy(
        update={"discharge": discharge, "hold_until": below(plan.hold_until, discharge)}
    )
    if cycle := protocol.cycle:
        rates = {
            "charge": cut(cycle.charge, max_charge_a),
            "discharge": cut(cycle.discharge, max_discharge_a),
        }
        content["cycle"] = cycle.model_copy(
            update=rates | {"hold_until": below(cycle.hold_until, *rates.values())}
        )
    return Protocol(**content)


def _divided(current: CurrentT, factor: float) -> CurrentT:
    """Rounded towards zero, to six decimals, so that it stays within the limit."""
    if factor == 1:
        return current
    unit = "current_a" if current.c_rate is None else "c_rate"
    value = math.trunc(round(getattr(current, unit) / factor * 1e6, 6)) / 1e6
    return current.model_copy(update={unit: value})
