"""A protocol as steps for PyBaMM, or for someone to enter into a commercial cycler."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from protocols import Protocol
from protocols.protocol import HALF_CHARGE
from protocols.stages import Phase, Stage, compile_stages, leave_stage
from station.errors import InputError
from station.model import CellType

_PARTS = {
    Phase.DISCHARGE: "conditioning",
    Phase.REST: "conditioning",
    Phase.EXCITATION: "excitation",
    Phase.LEAVE: "leaving",
}


@dataclass(frozen=True)
class PlannedStep:
    """A step that ends at the first of its limits.

    In a hold, `voltage_v` is held within `current_a`. Otherwise it ends the step.
    """

    part: str
    current_a: float
    duration_s: float | None = None
    voltage_v: float | None = None
    until_a: float | None = None
    until_ah: float | None = None
    is_hold: bool = False
    shares_ends: bool = False  # its time and charge count from the start of the step before

    @property
    def mode(self) -> str:
        if not self.current_a:
            return "Rest"
        return f"{'CV' if self.is_hold else 'CC'} {'charge' if self.current_a > 0 else 'discharge'}"


def planned_steps(
    protocol: Protocol, cell: CellType, arrival_soc: float = HALF_CHARGE
) -> list[PlannedStep]:
    """A whole run in amperes for this cell type, with each hold as a step of its own."""
    stages = planned_stages(protocol, cell, arrival_soc)
    return [step for stage in stages if stage.duration_s != 0 for step in steps_of(stage, cell)]


def planned_stages(protocol: Protocol, cell: CellType, arrival_soc: float) -> list[Stage]:
    """The protocol's stages, and its leaving move as it would be for a new cell."""
    stages, capacity_ah = compile_stages(protocol, cell, arrival_soc), cell.nominal_capacity_ah
    if protocol.cycle and protocol.cycle.leave_at:
        held_ah = max(capacity_ah - (stages[-1].until_charge_ah or capacity_ah), 0.0)
        if move_ah := round(protocol.cycle.leave_at * capacity_ah - held_ah, 9):
            leave = leave_stage(stages, cell, move_ah)
            stages.append(replace(leave, until_voltage_v=leave.voltage_v))
    return stages


def steps_of(stage: Stage, cell: CellType) -> list[PlannedStep]:
    """A stage's current, and any hold that follows it."""
    ends_v = {1: cell.limits.max_voltage_v, -1: cell.limits.min_voltage_v}
    constant = PlannedStep(
        _PARTS.get(stage.phase, "cycle"),
        stage.current_a,
        stage.duration_s,
        stage.until_voltage_v or stage.voltage_v or ends_v.get(stage.direction),
        until_ah=stage.until_charge_ah,
    )
    if not stage.holds:
        return [constant]
    hold = replace(
        constant,
        duration_s=stage.duration_s or stage.max_hold_s,
        until_a=stage.until_current_a,
        is_hold=True,
        shares_ends=bool(stage.duration_s or stage.until_charge_ah),
    )
    return [constant, hold]


def cycler_rows(
    protocol: Protocol, cell: CellType, arrival_soc: float = HALF_CHARGE
) -> list[dict[str, object]]:
    """A row for each step. Currents are magnitudes, as cyclers' editors take them.

    A hold that shares a time or a charge with the current before it is one CC-CV row.
    """
    steps: list[PlannedStep] = []
    for step in planned_steps(protocol, cell, arrival_soc):
        steps[len(steps) - step.shares_ends :] = [step]
    rows: list[dict[str, object]] = [
        {
            "Step": number,
            "Phase": step.part,
            "Mode": "CC-" * step.shares_ends + step.mode,
            "Current / A": abs(step.current_a) or None
            if step.shares_ends or not step.is_hold
            else None,
            "Hold voltage / V": step.voltage_v if step.is_hold else None,
            "End time / s": step.duration_s,
            "End voltage / V": None if step.is_hold else step.voltage_v,
            "End current / A": step.until_a,
            "Log every / s": protocol.sample_period_s,
            "Lowest temperature / degC": cell.limits.min_temperature_c,
            "Highest temperature / degC": cell.limits.max_temperature_c,
        }
        for number, step in enumerate(steps, 1)
    ]
    if any(step.until_ah for step in steps):
        for row, step in zip(rows, steps, strict=True):
            row["End charge / Ah"] = step.until_ah
    return rows


def pybamm_steps(protocol: Protocol, cell: CellType, arrival_soc: float = HALF_CHARGE) -> list[str]:
    """Strings for `pybamm.Experiment`. Raises `InputError` for a step that they cannot express.

    They have no CC-CV step, so the current and the hold of a timed one each get its whole time.
    """
    steps = planned_steps(protocol, cell, arrival_soc)
    if any(step.is_hold and step.until_ah for step in steps):
        raise InputError(
            f"Protocol {protocol.name!r} ends a hold on a charge, which PyBaMM's step strings "
            "cannot say. End it on until_current or duration_s, or export a step table."
        )
    return [_sentence(step) for step in steps]


def _sentence(step: PlannedStep) -> str:
    def plain(value: float | None) -> str:
        return np.format_float_positional(abs(value or 0.0), trim="-")

    times_s = [step.duration_s] if step.duration_s else []
    times_s += [round(step.until_ah * 3600 / abs(step.current_a), 6)] if step.until_ah else []
    lasting = f"for {plain(min(times_s, default=None))} seconds"
    if step.is_hold:
        until = f" or until {plain(step.until_a)} A" if step.until_a else ""
        return f"Hold at {plain(step.voltage_v)} V {lasting}{until}"
    if not step.current_a:
        return f"Rest {lasting}"
    action = f"{'Charge' if step.current_a > 0 else 'Discharge'} at {plain(step.current_a)} A"
    timed = f"{lasting} or " if times_s else ""
    return f"{action} {timed}until {plain(step.voltage_v)} V"
