"""A protocol in amperes and volts for one cell type: the stages that a run goes through."""

from __future__ import annotations

import typing
from dataclasses import dataclass, replace
from enum import StrEnum

from protocols.protocol import HALF_CHARGE, MAX_HOLD_S, Cycle, Protocol, Step

LEAVE_HOLD_C_RATE = 0.05  # a cell that takes less than this at a voltage limit is full or empty
FULL_MARGIN_V = 0.02  # a plain current is ended this far short of the upper limit
CLOSING_OVERLAP = 0.15  # of the capacity: how far past its arrival a cell's cycle is closed


class Phase(StrEnum):
    """The part of a run that a sample belongs to, in the order in which they come.

    A run that begins as the cell arrives has a rest and its excitation before the discharge.
    """

    DISCHARGE = "discharge"
    HOLD = "hold"
    REST = "rest"
    EXCITATION = "excitation"
    CHARGE = "charge"
    FULL_HOLD = "full_hold"
    FULL_REST = "full_rest"
    MEASURING_DISCHARGE = "measuring_discharge"
    MEASURING_HOLD = "measuring_hold"
    LEAVE = "leave"


class VoltageWindow(typing.Protocol):
    @property
    def min_voltage_v(self) -> float: ...

    @property
    def max_voltage_v(self) -> float: ...


class RatedCell(typing.Protocol):
    """What stages need to know of a cell type."""

    @property
    def nominal_capacity_ah(self) -> float: ...

    @property
    def limits(self) -> VoltageWindow: ...


@dataclass(frozen=True)
class Stage:
    """One setpoint of the cycler, which lasts until the first of its conditions is met.

    `current_a` flows until the cell reaches `voltage_v`, if there is one, and the cycler then
    holds that voltage by itself. Rows from there on belong to `hold_phase`, and a hold longer than
    `max_hold_s` is a fault. `name` says in messages which part of the protocol this is.
    """

    name: str
    phase: Phase
    current_a: float
    voltage_v: float | None = None
    duration_s: float | None = None
    until_voltage_v: float | None = None
    until_current_a: float | None = None
    until_charge_ah: float | None = None
    hold_phase: Phase | None = None
    max_hold_s: float | None = None

    @property
    def is_timed(self) -> bool:
        """Whether it is a constant current for a set time, with no voltage to hold."""
        return self.voltage_v is None and self.until_charge_ah is None

    @property
    def holds(self) -> bool:
        """Whether it goes on at `voltage_v` once the cell is there."""
        return self.voltage_v is not None and self.until_voltage_v is None

    @property
    def direction(self) -> int:
        """1 for a charge, -1 for a discharge and 0 for a rest."""
        return (self.current_a > 0) - (self.current_a < 0)


def compile_stages(
    protocol: Protocol, cell: RatedCell, arrival_soc: float = HALF_CHARGE
) -> list[Stage]:
    """Conditioning, the steps and any cycle. The move to a leaving charge is `leave_stage`.

    Only a protocol with an `arrival` depends on `arrival_soc`, the cell's charge from 0 to 1.
    """
    chosen = protocol.steps_from(arrival_soc)
    steps = [_step(number, step, cell) for number, step in enumerate(chosen, 1)]
    cycle = _cycle(protocol.cycle, cell) if protocol.cycle else []
    if protocol.arrival is None:
        return [*_conditioning(protocol, cell), *steps, *cycle]
    charge, rest, discharge = cycle
    return [
        Stage("the rest on arrival", Phase.REST, 0.0, duration_s=protocol.arrival.rest_s),
        *(_within_window(step, cell) for step in steps),
        *(replace(each, name="the emptying") for each in _conditioning(protocol, cell)),
        charge,
        rest,
        closing_stage(discharge, cell, (1 - arrival_soc) * cell.nominal_capacity_ah),
    ]


def closing_stage(discharge: Stage, cell: RatedCell, above_arrival_ah: float) -> Stage:
    """The discharge from full to a little below the cell's arrival, or to empty.

    With it, a run that began as the cell arrived holds a discharge at every charge.
    """
    charge_ah = max(above_arrival_ah, 0.0) + CLOSING_OVERLAP * cell.nominal_capacity_ah
    return Stage(
        "the closing discharge",
        Phase.MEASURING_DISCHARGE,
        discharge.current_a,
        cell.limits.min_voltage_v,
        until_voltage_v=cell.limits.min_voltage_v,
        until_charge_ah=round(charge_ah, 3),
    )


def _within_window(step: Stage, cell: RatedCell) -> Stage:
    """A timed step that ends sooner if the cell, whose charge is uncertain, is empty or full.

    A charge stays a plain current, since only that has every cut-off against a dead computer.
    """
    if step.direction < 0:
        empty_v = cell.limits.min_voltage_v
        return replace(step, voltage_v=empty_v, until_voltage_v=empty_v)
    nearly_full_v = round(cell.limits.max_voltage_v - FULL_MARGIN_V, 6)
    return replace(step, until_voltage_v=nearly_full_v) if step.direction else step


def leave_stage(stages: list[Stage], cell: RatedCell, charge_ah: float) -> Stage:
    """Put in this charge, or take it out if negative, or stop sooner at full or empty.

    It uses the protocol's own highest current in that direction, and at most C/2. That is 1C after
    a run that began as the cell arrived, since the station eases all of its currents when warm.
    """
    direction, capacity_ah = 1 if charge_ah > 0 else -1, cell.nominal_capacity_ah
    c_rate = 1.0 if stages[0].phase is Phase.REST else 0.5
    most_a = min(max(direction * stage.current_a for stage in stages), c_rate * capacity_ah)
    return Stage(
        "the move to the leaving charge",
        Phase.LEAVE,
        direction * most_a,
        _limit_v(direction, cell),
        until_current_a=min(LEAVE_HOLD_C_RATE * capacity_ah, most_a / 2),
        until_charge_ah=abs(charge_ah),
        max_hold_s=2 * MAX_HOLD_S,
    )


def _limit_v(current_a: float, cell: RatedCell) -> float:
    return cell.limits.max_voltage_v if current_a > 0 else cell.limits.min_voltage_v


def _conditioning(protocol: Protocol, cell: RatedCell) -> list[Stage]:
    plan, capacity_ah = protocol.conditioning, cell.nominal_capacity_ah
    empty_v, holds = cell.limits.min_voltage_v, plan.max_hold_s > 0
    empty = Stage(
        "conditioning",
        Phase.DISCHARGE,
        -plan.discharge.amperes(capacity_ah),
        empty_v,
        until_voltage_v=None if holds else empty_v,
        until_current_a=plan.hold_until.amperes(capacity_ah) if holds else None,
        hold_phase=Phase.HOLD if holds else None,
        max_hold_s=plan.max_hold_s if holds else None,
    )
    return [empty, Stage("conditioning", Phase.REST, 0.0, duration_s=plan.rest_s)]


def _step(number: int, step: Step, cell: RatedCell) -> Stage:
    capacity_ah = cell.nominal_capacity_ah
    current_a = step.amperes(capacity_ah)
    return Stage(
        f"step {number}",
        Phase.EXCITATION,
        current_a,
        # A step that ends on a voltage may meet the cell's limit before a reading shows it.
        _limit_v(current_a, cell) if step.until_voltage_v else step.hold_voltage_v,
        step.duration_s,
        step.until_voltage_v,
        step.until_current.amperes(capacity_ah) if step.until_current else None,
        step.until_charge_ah,
        max_hold_s=MAX_HOLD_S if step.hold_voltage_v and not step.duration_s else None,
    )


def _cycle(cycle: Cycle, cell: RatedCell) -> list[Stage]:
    capacity_ah = cell.nominal_capacity_ah

    def to_limit(name: str, phase: Phase, hold_phase: Phase, current_a: float) -> Stage:
        return Stage(
            name,
            phase,
            current_a,
            _limit_v(current_a, cell),
            until_current_a=cycle.hold_until.amperes(capacity_ah),
            hold_phase=hold_phase,
            max_hold_s=cycle.max_hold_s,
        )

    charge_a, discharge_a = cycle.charge.amperes(capacity_ah), cycle.discharge.amperes(capacity_ah)
    return [
        to_limit("the charge to full", Phase.CHARGE, Phase.FULL_HOLD, charge_a),
        Stage("the rest at full", Phase.FULL_REST, 0.0, duration_s=cycle.rest_s),
        to_limit(
            "the measuring discharge", Phase.MEASURING_DISCHARGE, Phase.MEASURING_HOLD, -discharge_a
        ),
    ]
