"""What a run produces: the vocabulary that the runner and the archive share."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from protocols.stages import Phase

__all__ = ["Capacity", "Kind", "Outcome", "Phase", "RunEnd", "Sample"]

Kind = Literal["reference", "test", "capacity", "voltage", "inspection"]


class Outcome(StrEnum):
    """How a run ended. `INTERRUPTED` means that its process died, and `REJECTED` an unfit cell."""

    RUNNING = "running"
    COMPLETED = "completed"
    STOPPED = "stopped"
    FAULT = "fault"
    INTERRUPTED = "interrupted"
    REJECTED = "rejected"


@dataclass(frozen=True, slots=True)
class Sample:
    """One measured row. Time counts from the start of the run."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float | None
    phase: Phase
    limited: bool = False


@dataclass(frozen=True)
class Capacity:
    """What a discharge from full to empty gave. All are magnitudes.

    `capacity_ah` and `energy_wh` include the hold at the lower voltage, down to `end_current_a`,
    so they are close to the equilibrium values that SOH is defined by. `constant_current_ah` is
    the part before the hold, which is what a data sheet quotes for a rate of `discharge_a`.
    What a measurement made elsewhere does not state is None.
    """

    capacity_ah: float
    energy_wh: float | None = None
    constant_current_ah: float | None = None
    discharge_a: float | None = None
    end_current_a: float | None = None
    temperature_c: float | None = None


@dataclass(frozen=True)
class RunEnd:
    """How a run ended, and why if it did not complete. Times count from the start of the run.

    `excitation_start_s` is when the first step's current was set, and `excitation_end_s` the time
    of the last row before the cell was brought to its leaving charge. The latter is set only if
    the measurement was finished. `first_result_s` is when the first checkpoint was answered.
    `left_at_soc` runs from 0 to 1. `warnings` tell of faults that the run rode through, of a
    doubtful thermometer and of a cell left empty. `arrival_v` and `leaving_v` are the cell's
    voltage with no current, before and after. `days_passed` are all that a simulator had skipped.
    """

    outcome: Outcome
    reason: str = ""
    output_confirmed_off: bool = True
    excitation_start_s: float | None = None
    excitation_end_s: float | None = None
    duration_s: float | None = None
    first_result_s: float | None = None
    left_at_soc: float | None = None
    capacity: Capacity | None = None
    warnings: tuple[str, ...] = ()
    arrival_v: float | None = None
    leaving_v: float | None = None
    days_passed: float | None = None
    self_discharge_mv_per_day: float | None = None
