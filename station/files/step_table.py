"""A protocol as steps for PyBaMM, or for someone to enter into a commercial cycler."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from protocols import Protocol
from station.model import CellType


@dataclass(frozen=True)
class PlannedStep:
    """A step that ends at the first of its limits. `current_a` is None in a voltage hold."""

    phase: str
    current_a: float | None
    duration_s: float | None
    voltage_v: float | None = None
    until_a: float | None = None

    @property
    def mode(self) -> str:
        if self.current_a is None:
            return "CV discharge"
        return "CC charge" if self.current_a > 0 else "CC discharge" if self.current_a else "Rest"


def planned_steps(protocol: Protocol, cell: CellType) -> list[PlannedStep]:
    """Conditioning and excitation, in amperes for this cell type."""
    capacity_ah, limits, plan = cell.nominal_capacity_ah, cell.limits, protocol.conditioning
    empty_v, until_a = limits.min_voltage_v, plan.hold_until.amperes(capacity_ah)
    steps = [
        PlannedStep("conditioning", -plan.discharge.amperes(capacity_ah), None, empty_v),
        PlannedStep("conditioning", None, plan.max_hold_s, empty_v, until_a),
    ]
    if plan.rest_s:
        steps.append(PlannedStep("conditioning", 0.0, plan.rest_s))
    for amperes, seconds in protocol.excitation(capacity_ah):
        limit_v = limits.max_voltage_v if amperes > 0 else empty_v if amperes else None
        steps.append(PlannedStep("excitation", amperes, seconds, limit_v))
    return steps


def cycler_rows(protocol: Protocol, cell: CellType) -> list[dict[str, object]]:
    """A row for each step. Currents are magnitudes, as cyclers' editors take them."""
    return [
        {
            "Step": number,
            "Phase": step.phase,
            "Mode": step.mode,
            "Current / A": abs(step.current_a) if step.current_a else None,
            "Hold voltage / V": step.voltage_v if step.current_a is None else None,
            "End time / s": step.duration_s,
            "End voltage / V": step.voltage_v if step.current_a else None,
            "End current / A": step.until_a,
            "Log every / s": protocol.sample_period_s,
            "Lowest temperature / degC": cell.limits.min_temperature_c,
            "Highest temperature / degC": cell.limits.max_temperature_c,
        }
        for number, step in enumerate(planned_steps(protocol, cell), 1)
    ]


def pybamm_steps(protocol: Protocol, cell: CellType) -> list[str]:
    """Strings for `pybamm.Experiment`."""
    return [_sentence(step) for step in planned_steps(protocol, cell)]


def _sentence(step: PlannedStep) -> str:
    def plain(value: float | None) -> str:
        return np.format_float_positional(abs(value or 0.0), trim="-")

    lasting = f"for {plain(step.duration_s)} seconds"
    if step.current_a is None:
        return f"Hold at {plain(step.voltage_v)} V {lasting} or until {plain(step.until_a)} A"
    if not step.current_a:
        return f"Rest {lasting}"
    action = f"{'Charge' if step.current_a > 0 else 'Discharge'} at {plain(step.current_a)} A"
    timed = f"{lasting} or " if step.duration_s else ""
    return f"{action} {timed}until {plain(step.voltage_v)} V"
