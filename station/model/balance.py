"""The electrode balance: capacity from two electrode capacities and the lithium between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from station.model.cell_type import CellType
from station.model.spme import Algebra
from station.traces.trace import Array

Values = float | Array


@dataclass(frozen=True)
class Balance:
    """A cell at equilibrium. The three amounts may be arrays, for many cells at once.

    `algebra` stands in for the potentials of the cell type.
    """

    cell: CellType
    negative_ah: Values
    positive_ah: Values
    lithium_ah: Values
    algebra: Algebra | None = None

    @classmethod
    def new(cls, cell: CellType, ratios: Array | tuple[float, ...] = (1.0, 1.0, 1.0)) -> Balance:
        """The cell type as its file gives it, or with its three amounts in these ratios."""
        amounts = (*cell.electrode_capacities_ah, cell.lithium_ah)
        negative, positive, lithium = (ah * r for ah, r in zip(amounts, ratios, strict=True))
        return cls(cell, negative, positive, lithium)

    def positive_stoichiometry(self, negative: Values) -> Array:
        """Where the rest of the lithium puts the positive electrode."""
        return np.asarray((self.lithium_ah - negative * self.negative_ah) / self.positive_ah)

    def voltage(self, negative: Values) -> Array:
        """The open-circuit voltage at this negative stoichiometry."""
        positive_v = self._potentials.ocp_p(self.positive_stoichiometry(negative))
        return np.asarray(positive_v - self._potentials.ocp_n(negative))

    @cached_property
    def _potentials(self) -> Algebra:
        return self.algebra or Algebra.numeric(self.cell)

    def stoichiometries(self, voltage_v: Values) -> tuple[Array, Array]:
        """Negative and positive stoichiometry at this open-circuit voltage."""

        def excess_v(negative: Values) -> Array:
            return self.voltage(negative) - voltage_v

        # Bisect until the curve is all but straight, then close in along chords.
        negative: Values = 0.5
        half_width = 0.6
        for _ in range(12):
            half_width /= 2
            negative = negative - np.copysign(half_width, excess_v(negative))
        low, high = negative - half_width, negative + half_width
        below_v, above_v = excess_v(low), excess_v(high)
        for last in (False, False, True):
            share = np.clip(-below_v / np.maximum(above_v - below_v, 1e-100), 0, 1)
            middle = np.asarray(low + share * (high - low))
            if not last:
                under = (middle_v := excess_v(middle)) < 0
                low, below_v = np.where(under, middle, low), np.where(under, middle_v, below_v)
                high, above_v = np.where(under, high, middle), np.where(under, above_v, middle_v)
        return middle, self.positive_stoichiometry(middle)

    @property
    def capacity_ah(self) -> Array:
        """The charge between the cell type's voltage limits."""
        limits = self.cell.limits
        cells = np.broadcast(self.negative_ah, self.positive_ah, self.lithium_ah)
        ends_v = np.reshape([limits.min_voltage_v, limits.max_voltage_v], (2, *[1] * cells.ndim))
        (empty, full), _ = self.stoichiometries(ends_v)
        return np.asarray((full - empty) * self.negative_ah)


@lru_cache(maxsize=8)
def new_capacity_ah(cell: CellType) -> float:
    """The capacity of a cell type as its file gives it."""
    return float(Balance.new(cell).capacity_ah)
