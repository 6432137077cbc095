"""What is done to a cell: the excitation, conditioning to empty, and perhaps a whole cycle."""

from __future__ import annotations

import hashlib
import json
from itertools import pairwise
from typing import Any, ClassVar, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from protocols.errors import InputError
from protocols.userfiles.userfile import UserModel

MAX_STEPS = 10_000
MAX_DURATION_S = 7 * 86_400
MAX_HOLD_S = 7200.0
HALF_CHARGE = 0.5  # the arrival that is assumed where none is known


class _Extended(UserModel):
    """A model with optional keys that are left out when unset, so that stored ids stay the same."""

    _omitted_if_unset: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unset(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            key: value
            for key, value in handler(self).items()
            if value is not None or key not in self._omitted_if_unset
        }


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


class Step(Current, _Extended):
    """A constant current that ends at the first of its conditions.

    With `hold_voltage_v` the current flows until the cell reaches that voltage, which is then
    held. `until_current` and `until_charge_ah` are magnitudes.
    """

    _omitted_if_unset = ("hold_voltage_v", "until_voltage_v", "until_current", "until_charge_ah")

    duration_s: float | None = Field(default=None, gt=0, le=MAX_DURATION_S)
    hold_voltage_v: float | None = Field(default=None, gt=0)
    until_voltage_v: float | None = Field(default=None, gt=0)
    until_current: Current | None = None
    until_charge_ah: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _can_end(self) -> Self:
        if not (
            self.duration_s or self.until_voltage_v or self.until_current or self.until_charge_ah
        ):
            raise ValueError(
                "the step could never end: give duration_s, until_voltage_v, until_current or "
                "until_charge_ah"
            )
        if self.amperes(1) == 0 and not self.is_timed:
            raise ValueError(
                "a rest holds no voltage and can end only on duration_s. For a hold, give the "
                "current that leads up to it"
            )
        if self.until_current and self.hold_voltage_v is None:
            raise ValueError("a constant current never falls to until_current: add hold_voltage_v")
        if self.until_current and self.until_current.amperes(1) <= 0:
            raise ValueError("until_current is a magnitude: write it above zero")
        if self.until_voltage_v and self.hold_voltage_v:
            raise ValueError(
                "give until_voltage_v to end at a voltage, or hold_voltage_v, not both"
            )
        return self

    @property
    def is_timed(self) -> bool:
        """Whether it is a constant current that only its time ends."""
        return all(getattr(self, key) is None for key in self._omitted_if_unset)


class Conditioning(UserModel):
    """Discharge to the cell's lower voltage limit, hold it there, and rest.

    `discharge` and `hold_until` are magnitudes. The hold ends when the current falls to
    `hold_until`; one that takes longer than `max_hold_s` is a fault. With 0 there is no hold.
    """

    discharge: Current = Current(c_rate=0.5)
    hold_until: Current = Current(c_rate=0.02)
    max_hold_s: float = Field(default=7200, ge=0, le=MAX_DURATION_S)
    rest_s: float = Field(default=1800, ge=0, le=MAX_DURATION_S)

    @model_validator(mode="after")
    def _magnitudes(self) -> Self:
        if self.discharge.amperes(1) <= 0 or self.hold_until.amperes(1) <= 0:
            raise ValueError("discharge and hold_until are magnitudes: write them above zero")
        return self


class Cycle(UserModel):
    """The rest of a whole cycle: charge to full, rest, and measure the capacity by a discharge.

    Each voltage limit is held until the current falls to `hold_until`. The cell is then recharged
    to `leave_at`. With `checkpoint_every`, a test may end after the steps, after each further such
    share of the nominal capacity, or when the cell is full.
    """

    charge: Current = Current(c_rate=0.5)
    discharge: Current = Current(c_rate=0.5)
    hold_until: Current = Current(c_rate=0.02)
    max_hold_s: float = Field(default=2 * MAX_HOLD_S, gt=0, le=MAX_DURATION_S)
    rest_s: float = Field(default=600, ge=0, le=MAX_DURATION_S)
    leave_at: float = Field(default=0.3, ge=0, le=1)
    checkpoint_every: float | None = Field(default=None, ge=0.01, le=1)

    @model_validator(mode="after")
    def _magnitudes(self) -> Self:
        if min(each.amperes(1) for each in (self.charge, self.discharge, self.hold_until)) <= 0:
            raise ValueError("a cycle's currents are magnitudes: write them above zero")
        return self


class ArrivalRange(UserModel):
    """The steps for a cell that arrives with a charge from `low` to `high`, of 0 to 1."""

    low: float = Field(ge=0, le=1)
    high: float = Field(ge=0, le=1)
    steps: tuple[Step, ...] = Field(min_length=1, max_length=MAX_STEPS)


class Arrival(UserModel):
    """A start from the charge that the cell arrives with: a rest, and then the steps.

    A cell whose charge lies in one of the `ranges` gets its steps instead of the protocol's own.
    """

    rest_s: float = Field(default=20, ge=1, le=MAX_DURATION_S)
    ranges: tuple[ArrivalRange, ...] = Field(default=(), max_length=100)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        ends = [end for each in self.ranges for end in (each.low, each.high)]
        if any(before > after for before, after in pairwise(ends)):
            raise ValueError("list the ranges from empty to full, with no overlap")
        return self


class Protocol(_Extended):
    """A whole test. `steps` is the excitation, and `cycle` what may follow it.

    Conditioning comes before the steps, or after them in a protocol with an `arrival`.
    """

    _omitted_if_unset = ("cycle", "arrival")

    name: str = Field(default="custom", min_length=1, max_length=100)
    description: str = ""
    conditioning: Conditioning = Conditioning()
    sample_period_s: float = Field(default=1.0, ge=0.05, le=10)
    steps: tuple[Step, ...] = Field(min_length=1, max_length=MAX_STEPS)
    cycle: Cycle | None = None
    arrival: Arrival | None = None

    @model_validator(mode="after")
    def _can_be_measured(self) -> Self:
        for steps in self.excitations:
            times_s = [step.duration_s for step in steps if step.duration_s]
            if all(step.amperes(1) == 0 for step in steps):
                raise ValueError("every step is a rest: the excitation needs some current")
            if any(each < self.sample_period_s for each in times_s):
                raise ValueError(
                    "a step is shorter than sample_period_s, so it would not be measured"
                )
            if sum(times_s) > MAX_DURATION_S:
                raise ValueError("the steps last more than the limit of 7 days")
            if self.arrival and not all(step.is_timed for step in steps):
                raise ValueError("with an arrival, each step has only a current and a duration_s")
        if self.arrival and not self.cycle:
            raise ValueError("a protocol with an arrival needs a cycle, for its references")
        return self

    @property
    def excitations(self) -> list[tuple[Step, ...]]:
        """Every list of steps that a cell may get."""
        return [self.steps, *(each.steps for each in (self.arrival.ranges if self.arrival else ()))]

    def steps_from(self, arrival_soc: float) -> tuple[Step, ...]:
        """The steps for a cell that arrives with this charge, from 0 to 1."""
        ranges = self.arrival.ranges if self.arrival else ()
        suited = (each.steps for each in ranges if each.low <= arrival_soc <= each.high)
        return next(suited, self.steps)

    def suits_any_cycle(self, reference: Protocol) -> bool:
        """Whether it begins as the cell arrives, and the reference's protocol has a whole cycle.

        Such a test need not replay its reference.
        """
        return self.arrival is not None and reference.cycle is not None

    @property
    def duration_s(self) -> float:
        """Length of the excitation. Unless it `is_timed`, this is only its steps' stated times."""
        return sum(step.duration_s or 0.0 for step in self.steps)

    @property
    def is_timed(self) -> bool:
        """Whether every step is a constant current for a fixed time."""
        return all(step.is_timed for step in self.steps)

    @property
    def has_checkpoints(self) -> bool:
        """Whether a test may end before the protocol does."""
        return self.cycle is not None and self.cycle.checkpoint_every is not None

    def excitation(self, nominal_capacity_ah: float) -> list[tuple[float, float]]:
        """Each step as (current in A, duration in s). Raises `InputError` unless it `is_timed`."""
        if not self.is_timed:
            raise InputError(
                f"The steps of protocol {self.name!r} depend on the cell, and only constant "
                "currents for fixed times will do here. Choose another protocol."
            )
        return [(step.amperes(nominal_capacity_ah), step.duration_s or 0.0) for step in self.steps]

    def peak_current_a(self, nominal_capacity_ah: float) -> float:
        """The largest magnitude of current anywhere in a run."""
        cycle = (self.cycle.charge, self.cycle.discharge) if self.cycle else ()
        steps = (step for each in self.excitations for step in each)
        currents = (self.conditioning.discharge, *steps, *cycle)
        return max(abs(each.amperes(nominal_capacity_ah)) for each in currents)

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
