"""What is done to a cell: conditioning to empty, then the excitation."""

from __future__ import annotations

import hashlib
import json
from typing import Self

from pydantic import Field, model_validator

from protocols.userfiles.userfile import UserModel

MAX_STEPS = 10_000
MAX_DURATION_S = 7 * 86_400


class Current(UserModel):
    """A current in amperes, or as a multiple of the nominal capacity. Charge is positive."""

    current_a: float | None = None
    c_rate: float | None = None

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if (self.current_a is None) == (self.c_rate is None):
            raise ValueError("give either current_a or c_rate")
        return self

    def amperes(self, nominal_capacity_ah: float) -> float:
        """The current for a cell of this nominal capacity."""
        if self.c_rate is not None:
            return round(self.c_rate * nominal_capacity_ah, 9)
        assert self.current_a is not None
        return self.current_a


class Step(Current):
    """A constant current for a fixed time."""

    duration_s: float = Field(gt=0, le=MAX_DURATION_S)


class Conditioning(UserModel):
    """Discharge to the cell's lower voltage limit, hold it there, and rest.

    `discharge` and `hold_until` are magnitudes. The hold ends when the current falls to
    `hold_until`; one that takes longer than `max_hold_s` is a fault.
    """

    discharge: Current = Current(c_rate=0.5)
    hold_until: Current = Current(c_rate=0.02)
    max_hold_s: float = Field(default=7200, gt=0, le=MAX_DURATION_S)
    rest_s: float = Field(default=1800, ge=0, le=MAX_DURATION_S)

    @model_validator(mode="after")
    def _magnitudes(self) -> Self:
        if self.discharge.amperes(1) <= 0 or self.hold_until.amperes(1) <= 0:
            raise ValueError("discharge and hold_until are magnitudes: write them above zero")
        return self


class Protocol(UserModel):
    """A whole test. `steps` is the excitation."""

    name: str = Field(default="custom", min_length=1, max_length=100)
    description: str = ""
    conditioning: Conditioning = Conditioning()
    sample_period_s: float = Field(default=1.0, ge=0.05, le=10)
    steps: tuple[Step, ...] = Field(min_length=1, max_length=MAX_STEPS)

    @model_validator(mode="after")
    def _can_be_measured(self) -> Self:
        if all(step.amperes(1) == 0 for step in self.steps):
            raise ValueError("every step is a rest: the excitation needs some current")
        if min(step.duration_s for step in self.steps) < self.sample_period_s:
            raise ValueError("a step is shorter than sample_period_s, so it would not be measured")
        if self.duration_s > MAX_DURATION_S:
            raise ValueError("the steps last more than the limit of 7 days")
        return self

    @property
    def duration_s(self) -> float:
        """Length of the excitation."""
        return sum(step.duration_s for step in self.steps)

    def excitation(self, nominal_capacity_ah: float) -> list[tuple[float, float]]:
        """Each step as (current in A, duration in s) for a cell of this nominal capacity."""
        return [(step.amperes(nominal_capacity_ah), step.duration_s) for step in self.steps]

    @property
    def content_hash(self) -> str:
        """SHA-256 of what the cell experiences; the name and description do not count."""
        content = self.model_dump(mode="json", exclude={"name", "description"}, exclude_none=True)
        text = json.dumps(_floats(content), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def _floats(value: object) -> object:
    """One spelling for each number, so that 60, 60.0 and -0.0 hash as they mean."""
    if isinstance(value, dict):
        return {key: _floats(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_floats(item) for item in value]
    return value + 0.0 if isinstance(value, int | float) else value
