"""How a cell's resting voltage and its charge tell each other, quickly enough for every reading."""

from __future__ import annotations

import numpy as np

from station.model.cell_type import CellType


class RestingCurve:
    """The open-circuit voltage of a cell type, against the charge held above empty.

    The losses are shares of the new cell's lithium and of each electrode.
    """

    def __init__(
        self, cell: CellType, lli: float = 0.0, lam_n: float = 0.0, lam_p: float = 0.0
    ) -> None:
        negative_ah, positive_ah = np.multiply(cell.electrode_capacities_ah, [1 - lam_n, 1 - lam_p])
        negative, positive = cell.negative.ocp_v, cell.positive.ocp_v
        lithium_ah = cell.lithium_ah * (1 - lli)
        least_ah = max(lithium_ah - positive_ah, 0.0)
        self.negative_empties = least_ah == 0  # before the positive is full
        held_ah = np.linspace(least_ah, max(min(negative_ah, lithium_ah), least_ah), 500)
        curve_v = np.interp((lithium_ah - held_ah) / positive_ah, positive.x, positive.y)
        curve_v -= np.interp(held_ah / negative_ah, negative.x, negative.y)
        self._curve_v = np.maximum.accumulate(curve_v)
        self._held_ah = held_ah - np.interp(cell.limits.min_voltage_v, self._curve_v, held_ah)
        self.capacity_ah = self.held_ah(cell.limits.max_voltage_v)

    def held_ah(self, voltage_v: float) -> float:
        return float(np.interp(voltage_v, self._curve_v, self._held_ah))

    def soc(self, voltage_v: float) -> float:
        """The share of its capacity, from 0 to 1, that a cell resting at this voltage holds."""
        return min(max(self.held_ah(voltage_v) / self.capacity_ah, 0.0), 1.0)

    def voltage_v(self, held_ah: float) -> float:
        return float(np.interp(held_ah, self._held_ah, self._curve_v))
