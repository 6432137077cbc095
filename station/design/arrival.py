"""The steps of `as-found`: for each range of arrival, those that leave the least SOH error.

The steps go the way that the rest of the test goes, which is down unless the cell is empty. They
must move most of the charge that a steady current would, or the grade would come later.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from station.design.dynamic import SohError, modelled
from station.design.swarm import OnProgress, swarm
from station.estimation.robust.reference import Reference, type_as_reference
from station.model import CellType
from station.model.balance import new_capacity_ah
from station.traces.trace import Array

DURATION_S = 600.0
LEVELS = 2  # C-rates are whole or half, so that each step is large enough to give the resistance
LEAST_MEAN = 0.8
OPENING = 2  # steps that must move charge, so that a wrong cell shows at once


@dataclass
class ArrivalGoal:
    """Steps of up to 1C in this `direction`, for cells that arrive at these charges."""

    direction: float
    socs: tuple[float, ...]
    steps: int = 10
    low: float = 0.0
    high: float = 1.0

    def violation(self, c_rates: Array) -> Array:
        """How far each row of sizes falls short of moving enough charge."""
        sizes = _rounded(c_rates)
        short = np.maximum(0.5 - sizes[:, :OPENING], 0).sum(axis=1)
        return np.asarray(short + np.maximum(LEAST_MEAN - 1e-9 - sizes.mean(axis=1), 0))

    def error(self, cell: CellType, c_rates: tuple[float, ...]) -> float:
        """The standard deviation of SOH against a whole cycle, as an RMS over the arrivals."""
        each = [SohError(cell, DURATION_S, soc, _whole_cycle(cell))(c_rates) for soc in self.socs]
        return float(np.sqrt(np.mean(np.square(each))))

    def solve(
        self,
        cell: CellType,
        on_progress: OnProgress | None = None,
        particles: int = 30,
        iterations: int = 30,
    ) -> tuple[float, ...]:
        """The C-rate of each step."""

        @cache
        def error(sizes: tuple[float, ...]) -> float:
            allowed = not self.violation(np.array([sizes]))[0]
            return self.error(cell, self._c_rates(sizes)) if allowed else np.inf

        def cost(rows: Array) -> Array:
            return np.array([error(tuple(row)) for row in _rounded(rows)])

        found = swarm(
            cost, self, seed=0, on_progress=on_progress, particles=particles, iterations=iterations
        )
        return self._c_rates(found)

    def _c_rates(self, sizes: tuple[float, ...]) -> tuple[float, ...]:
        return tuple((self.direction * _rounded(np.array(sizes)) + 0.0).tolist())


# By the charge on arrival. Steps from the second range end early where the cell is empty.
GOALS = {
    (0.0, 0.03): ArrivalGoal(1, (0.0,)),
    (0.03, 0.25): ArrivalGoal(-1, (0.22,)),
    (0.25, 0.6): ArrivalGoal(-1, (0.3, 0.42, 0.55)),
    (0.6, 1.0): ArrivalGoal(-1, (0.67, 0.8, 0.95)),
}


def _rounded(sizes: Array) -> Array:
    return np.round(sizes * LEVELS) / LEVELS


@cache
def _whole_cycle(cell: CellType) -> Reference:
    """A new cell that was charged and discharged at 1C, with a slow end to each."""
    amperes, seconds = cell.nominal_capacity_ah, 3600 * new_capacity_ah(cell)
    legs = (0.0, 0.01), (1.0, 0.78), (0.25, 0.2), (0.0, 0.01), (-1.0, 0.9), (-0.25, 0.07)
    steps = [(rate * amperes, share * seconds / amperes / (abs(rate) or 1)) for rate, share in legs]
    return type_as_reference(modelled(cell, steps, 0.0, bins=60), seen=True)
