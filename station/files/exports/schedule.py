"""Stages as a schedule that a cycler can run with no computer: each step has a time."""

from __future__ import annotations

from collections.abc import Sequence

from drivers.neware.step_file import step_file
from drivers.scheduled import Schedule, Step
from protocols import Protocol
from protocols.protocol import MAX_HOLD_S
from protocols.stages import Stage
from station.files.exports.step_table import PlannedStep, planned_stages, steps_of
from station.model import CellType

# The protections lie this far outside the cell type's window, and above the largest current.
MARGIN_V, CURRENT_MARGIN = 0.05, 1.1
MOST_CAPACITIES = 1.5  # what one step may pass, since some cells hold well over their rating


def neware_file(protocol: Protocol, cell: CellType, arrival_soc: float) -> str:
    """A whole run of the protocol as a step file for Neware's BTS 8."""
    stages, name = planned_stages(protocol, cell, arrival_soc), f"{protocol.name}, {cell.name}"
    return step_file(schedule_of(stages, cell, protocol.sample_period_s, name)[0])


def schedule_of(
    stages: Sequence[Stage], cell: CellType, row_s: float, name: str
) -> tuple[Schedule, list[int]]:
    """The schedule, and for each of its steps the index of the stage that it belongs to."""
    most_ah = MOST_CAPACITIES * cell.nominal_capacity_ah
    steps, owners = [], []
    for number, stage in enumerate(stages):
        planned = steps_of(stage, cell) if stage.duration_s != 0 else []
        for each in planned[-1:] if any(each.shares_ends for each in planned) else planned:
            steps.append(_step(each, stage, most_ah))
            owners.append(number)
    low_v, high_v = cell.limits.min_voltage_v - MARGIN_V, cell.limits.max_voltage_v + MARGIN_V
    most_a = CURRENT_MARGIN * max(abs(stage.current_a) for stage in stages)
    most_a = max(most_a, cell.nominal_capacity_ah / 10)
    return Schedule(steps, row_s, low_v, high_v, most_a, most_ah, name), owners


def _step(step: PlannedStep, stage: Stage, most_ah: float) -> Step:
    """A plain current's charge becomes a time, which every unit is known to take."""
    if not step.current_a:
        return Step(0.0, stage.duration_s or 0.0)
    to_pass_s = (step.until_ah or most_ah) * 3600 / abs(step.current_a)
    if not step.is_hold:
        return Step(step.current_a, min(step.duration_s or to_pass_s, to_pass_s), step.voltage_v)
    duration_s = stage.duration_s or (stage.max_hold_s or MAX_HOLD_S) + to_pass_s * step.shares_ends
    ends = {"until_a": step.until_a, "until_ah": step.until_ah}
    return Step(step.current_a, duration_s, step.voltage_v, True, not step.shares_ends, **ends)
