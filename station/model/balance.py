"""The electrode balance: capacity from two electrode capacities and the lithium between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from station.model.cell_type import CellType
from station.model.ocp import ocp_curve
from station.trace import Array

Values = float | Array


@dataclass(frozen=True)
class Balance:
    """A cell at equilibrium. The three amounts may be arrays, for many cells at once."""

    cell: CellType
    negative_ah: Values
    positive_ah: Values
    lithium_ah: Values

    @classmethod
    def new(cls, cell: CellType) -> Balance:
        """The cell type as its file gives it."""
        return cls(cell, *cell.electrode_capacities_ah, cell.lithium_ah)

    def positive_stoichiometry(self, negative: Values) -> Array:
        """Where the rest of the lithium puts the positive electrode."""
        return np.asarray((self.lithium_ah - negative * self.negative_ah) / self.positive_ah)

    def voltage(self, negative: Values) -> Array:
        """The open-circuit voltage at this negative stoichiometry."""
        positive_v = ocp_curve(self.cell.positive.ocp_v)(self.positive_stoichiometry(negative))
        return np.asarray(positive_v - ocp_curve(self.cell.negative.ocp_v)(negative))

    def stoichiometries(self, voltage_v: Values) -> tuple[Array, Array]:
        """Negative and positive stoichiometry at this open-circuit voltage, by bisection."""
        negative: Values = 0.5
        half_width = 0.6
        for _ in range(32):
            half_width /= 2
            negative = negative + np.copysign(half_width, voltage_v - self.voltage(negative))
        return np.asarray(negative), self.positive_stoichiometry(negative)

    @property
    def capacity_ah(self) -> Array:
        """The charge between the cell type's voltage limits."""
        empty, _ = self.stoichiometries(self.cell.limits.min_voltage_v)
        full, _ = self.stoichiometries(self.cell.limits.max_voltage_v)
        return np.asarray((full - empty) * self.negative_ah)
