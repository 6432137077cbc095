"""What a run produces: the vocabulary that the runner and the archive share."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

Kind = Literal["reference", "test"]


class Phase(StrEnum):
    DISCHARGE = "discharge"
    HOLD = "hold"
    REST = "rest"
    EXCITATION = "excitation"


class Outcome(StrEnum):
    """How a run ended. `INTERRUPTED` means that its process died."""

    RUNNING = "running"
    COMPLETED = "completed"
    STOPPED = "stopped"
    FAULT = "fault"
    INTERRUPTED = "interrupted"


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
class RunEnd:
    """How a run ended, and why if it did not complete.

    `excitation_start_s` is when the first step's current was set, if the run got that far.
    """

    outcome: Outcome
    reason: str = ""
    output_confirmed_off: bool = True
    excitation_start_s: float | None = None
