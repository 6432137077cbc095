"""From a request to a protocol."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from protocols import Conditioning, Current, Protocol, Step
from protocols.errors import InputError
from station.design.constraints import Constraints
from station.design.information import design_for_information
from station.design.swarm import OnProgress
from station.model import CellType


def _design_for_soh(cell: CellType, **options: Any) -> tuple[float, ...]:
    from station.design.dynamic import design_for_soh  # it imports the estimator

    return design_for_soh(cell, **options)


# Name -> what its protocols are, and a function like `design_for_information` without the first
# argument, which gives the C-rates of equal steps.
CRITERIA: dict[str, tuple[str, Callable[..., tuple[float, ...]]]] = {
    "d": ("The paper's D-optimal steps", partial(design_for_information, "d")),
    "e": ("The paper's E-optimal steps", partial(design_for_information, "e")),
    "a": ("The paper's A-optimal steps", partial(design_for_information, "a")),
    "soh": ("Steps for the least SOH error", _design_for_soh),
}


@dataclass(frozen=True)
class DesignGoal:
    """What to design. The defaults are the paper's."""

    criterion: str
    duration_s: float = 600.0
    steps: int = 10
    c_rate: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.criterion not in CRITERIA:
            raise InputError(
                f"There is no criterion {self.criterion!r}. Choose one of {', '.join(CRITERIA)}."
            )

    def constraints(self, cell: CellType) -> Constraints:
        """Raises `InputError` if the request is out of range for this cell type."""
        return Constraints(cell, self.duration_s, self.steps, self.c_rate)

    def solve(self, cell: CellType, on_progress: OnProgress | None = None) -> tuple[float, ...]:
        """The C-rate of each step, within the limits whichever search found them."""
        c_rates = CRITERIA[self.criterion][1](
            cell,
            duration_s=self.duration_s,
            steps=self.steps,
            c_rate=self.c_rate,
            seed=self.seed,
            on_progress=on_progress,
        )
        if not any(c_rates) or self.constraints(cell).violation(np.array(c_rates))[0] > 0:
            raise InputError(
                f"No such excitation was found that keeps the {cell.name} within its limits. "
                "Ask for a shorter one or a lower C-rate."
            )
        return c_rates

    def protocol(self, name: str, cell: CellType, c_rates: tuple[float, ...]) -> Protocol:
        """The solution as a protocol, with equal neighbours joined and the usual conditioning."""
        step_s = self.duration_s / self.steps
        usual, nominal_ah = Conditioning(), cell.nominal_capacity_ah
        discharge = min(usual.discharge.amperes(1), cell.limits.max_discharge_a / nominal_ah)
        hold_until = min(usual.hold_until.amperes(1), discharge / 2)
        return Protocol(
            name=name,
            description=f"{CRITERIA[self.criterion][0]}, up to {self.c_rate:g}C. "
            f"Designed for the {cell.name} with seed {self.seed}.",
            conditioning=Conditioning(
                discharge=Current(c_rate=discharge), hold_until=Current(c_rate=hold_until)
            ),
            steps=tuple(
                Step(c_rate=rate, duration_s=round(step_s * len(list(run)), 6))
                for rate, run in groupby(c_rates)
            ),
        )
