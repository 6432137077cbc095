"""What a learned file holds: the checks' records and capacities, as numbers and names only."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_serializer, model_validator

from protocols import Protocol
from protocols.userfiles.userfile import UserModel
from station.errors import InputError
from station.learning.checks import MAX_CHECKS, MAX_RECORDS, MIN_CHECKS
from station.learning.records import Record
from station.model import CellType


class _TwoFormats(UserModel):
    """Leaves out format 2's unused keys, since the archive names a file by its content."""

    LATER: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Any) -> dict[str, Any]:
        fields = type(self).model_fields
        unused = {key for key in self.LATER if getattr(self, key) == fields[key].default}
        return {key: value for key, value in dump(self).items() if key not in unused}


class Point(UserModel):
    """In format 1, a voltage under `c_rate`: its mean over a span of the test's time, in seconds.

    Or, with `before_empty`, its value that share of the capacity before the discharge ended. Or,
    with `jump_s`, its rise that long after the test's current began.
    """

    c_rate: float
    span_s: tuple[float, float] | None = None
    before_empty: float | None = Field(default=None, gt=0)
    jump_s: float | None = Field(default=None, gt=0)


class LearnedCheck(_TwoFormats):
    """One check: its `records` and its `reference`, each as `Record.text`.

    `c_rate` is that of the current at which its capacity's measurement ended, if known. Format 1
    has `voltages_mv` at the file's points instead, less its reference's, and two estimates that
    are no longer used.
    """

    LATER = ("c_rate", "records", "reference")

    serial: str
    soh_percent: float = Field(gt=0, le=200)
    unlearned_percent: float | None = None
    electrodes_percent: tuple[float, float] | tuple[()] = ()
    temperature_c: float | None = None
    voltages_mv: tuple[float, ...] = ()
    c_rate: PositiveFloat | None = None
    records: tuple[str, ...] = Field(default=(), max_length=MAX_RECORDS)
    reference: str | None = None


class LearnedFile(_TwoFormats):
    """What `station learn` made of a lab's capacity checks of one cell type.

    `verdict` says in a sentence whether they are `enough`, and `excess_error` is the part of a
    short test's error, in points, that is more than enough checks would leave.
    `physics_error` is how much further, in
    points, the estimates without this file were from the checks than they claimed.
    `capacity_ratio` is the lab's capacity over the station's, of a reference or else of a count,
    with its relative error. `new_percent` is the SOH of a cell that is still as its reference was.
    `protocol` is the checks', where the station ran them. With `fast_discharge`, every check
    followed a long discharge with no hold. With `from_empty`, logs that show no discharge begin
    empty. `priors`, `judged_s`, `points` and their covariance `physics` are of format 1.
    """

    LATER = ("enough", "verdict", "excess_error", "from_empty", "new_percent")

    format: Literal["soh-station learned 1", "soh-station learned 2"] = "soh-station learned 1"
    name: str = Field(min_length=1, max_length=200)
    cell_name: str
    nominal_capacity_ah: PositiveFloat
    window_v: tuple[float, float]
    has_references: bool
    enough: bool = False
    verdict: str = "This file does not say whether it has learned enough. Learn again to see."
    excess_error: NonNegativeFloat = 0.0
    fast_discharge: bool = False
    from_empty: bool = False
    new_percent: PositiveFloat = 100.0
    physics_error: NonNegativeFloat = 0.0
    priors: str | None = None
    judged_s: PositiveFloat | None = None
    capacity_ratio: tuple[PositiveFloat, PositiveFloat] | None = None
    protocol: Protocol | None = None
    points: tuple[Point, ...] = Field(default=(), max_length=100)
    checks: tuple[LearnedCheck, ...] = Field(min_length=MIN_CHECKS, max_length=MAX_CHECKS)
    physics: tuple[tuple[float, ...], ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.format.endswith("2"):
            for check in self.checks:
                if self.points or not check.records or self.has_references != bool(check.reference):
                    raise ValueError(
                        "in format 2 each check has records, and a reference if all do"
                    )
                for text in filter(None, (*check.records, check.reference)):
                    Record.from_text(text, self.window_v)
            return self
        size = len(self.points)
        if any(len(check.voltages_mv) != size for check in self.checks):
            raise ValueError("each check must have a voltage for each point")
        if {len(self.physics), *map(len, self.physics)} != {size + 1}:
            raise ValueError("physics must have a row and a column more than there are points")
        if not any(point.span_s and point.c_rate > 0 for point in self.points):
            raise ValueError("no point is of a charge")
        if np.linalg.eigvalsh(self.physics)[0] <= 0:
            raise ValueError("physics is not a covariance. Learn the file again")
        return self

    def check_fits(self, cell: CellType) -> None:
        """Refuse a cell type that the checks were not of."""
        ours = self.cell_name, self.nominal_capacity_ah, *self.window_v
        limits = cell.limits
        theirs = cell.name, cell.nominal_capacity_ah, limits.min_voltage_v, limits.max_voltage_v
        if ours != theirs:
            spelled = "{} ({:g} Ah, {:g} to {:g} V)".format
            raise InputError(
                f"The learned file {self.name!r} is of another cell type, {spelled(*ours)}, "
                f"not {spelled(*theirs)}. Give that cell type with --cell, or learn for this one."
            )
