"""The learned file: the checks' voltages and capacities. It holds numbers only."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from protocols import Protocol
from protocols.userfiles.userfile import UserModel, load_yaml
from station.errors import InputError
from station.learning.checks import MAX_CHECKS, MIN_CHECKS
from station.learning.points import Point
from station.learning.regression import Mask, Regression
from station.model import CellType
from station.model.catalogue import readable_yaml

if TYPE_CHECKING:
    from station.results.result import Result
    from station.traces.trace import Trace

MAX_POINTS = 100


class LearnedCheck(UserModel):
    """One check. Its voltages are at the file's points, less its reference's if it has one.

    `unlearned_percent` is its estimate with no checks, where that was reliable, and
    `electrodes_percent` what that left of the negative and the positive.
    """

    serial: str
    soh_percent: float = Field(gt=0, le=200)
    unlearned_percent: float | None = None
    electrodes_percent: tuple[float, float] | tuple[()] = ()
    temperature_c: float | None = None
    voltages_mv: tuple[float, ...]


class Learned(UserModel):
    """What `station learn` made of a lab's capacity checks of one cell type.

    `physics` is the covariance of lost capacity and the voltages that the checks are pooled with.
    The estimates without this file used `priors`, and `judged_s` of each test. `physics_error` is
    how much further, in points, they were from the checks than they claimed. `capacity_ratio` is
    the lab's capacity over the station's, of a reference or else of a test that reached full, with
    its relative error. `protocol` is the checks', where the station ran them. With
    `fast_discharge`, every check followed a long discharge with no hold.
    """

    format: Literal["soh-station learned 1"] = "soh-station learned 1"
    name: str = Field(min_length=1, max_length=200)
    cell_name: str
    nominal_capacity_ah: PositiveFloat
    window_v: tuple[float, float]
    has_references: bool
    fast_discharge: bool = False
    physics_error: NonNegativeFloat = 0.0
    priors: str | None = None
    judged_s: PositiveFloat | None = None
    capacity_ratio: tuple[PositiveFloat, PositiveFloat] | None = None
    protocol: Protocol | None = None
    points: tuple[Point, ...] = Field(min_length=1, max_length=MAX_POINTS)
    checks: tuple[LearnedCheck, ...] = Field(min_length=MIN_CHECKS, max_length=MAX_CHECKS)
    physics: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        size = len(self.points)
        if any(len(check.voltages_mv) != size for check in self.checks):
            raise ValueError("each check must have a voltage for each point")
        if len({len(c.electrodes_percent) for c in self.checks if c.unlearned_percent}) > 1:
            raise ValueError("every check with an estimate has electrodes_percent, or none has")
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

    def regression(self, seen: Mask) -> Regression:
        """The regression on the points that a test shows."""
        kept = np.append(True, seen)
        checks = np.array([[100 - each.soh_percent, *each.voltages_mv] for each in self.checks])
        c_rates = np.array([point.c_rate for point in self.points])
        return Regression(
            checks[:, kept],
            np.unique([check.serial for check in self.checks], return_inverse=True)[1],
            np.array(self.physics)[np.ix_(kept, kept)],
            c_rates[seen] / max(point.c_rate for point in self.points if point.span_s),
            self.has_references,
        )

    def applied(
        self, cell: CellType, test: Trace, reference: Trace | None, physics: Result | None
    ) -> Result:
        """A test's result with what was learned. `physics` is its result without."""
        from station.learning.applying import applied

        return applied(self, cell, test, reference, physics)


def load_learned(path: str | Path) -> Learned:
    """A learned file. Raises `InputError`."""
    return load_yaml(Path(path), Learned)


def learned_yaml(learned: Learned) -> str:
    """The text of a learned file."""
    return readable_yaml(learned.model_dump(mode="json", exclude_none=True))
