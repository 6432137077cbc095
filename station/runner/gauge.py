"""How much charge the cell holds during a run."""

from __future__ import annotations

from protocols.stages import Phase, Stage
from station.model import CellType
from station.model.resting_curve import RestingCurve
from station.results.findings import Finding, left_empty, left_full
from station.runner.readings import Reading

MOST_DROP_V_AT_1C = 0.5  # between a cell's resting voltage and its voltage in a discharge


class Gauge:
    """Counts charge from the arrival voltage, and corrects the count at empty and at full.

    `capacity_ah` is the best figure so far: the nominal one, then any estimate, then the measured.
    """

    def __init__(self, cell: CellType) -> None:
        self.capacity_ah = cell.nominal_capacity_ah
        self.held_ah = 0.0
        self._cell, self._curve = cell, RestingCurve(cell)
        self._counted_ah: float | None = None
        self._has_been_full = self._held_empty = False
        self.arrival_soc: float | None = None  # until the cell has been emptied

    @property
    def soc(self) -> float | None:
        """The share of its capacity that the cell holds; None before the first reading."""
        if self._counted_ah is None:
            return None
        return min(max(self.held_ah / self.capacity_ah, 0.0), 1.0)

    def add(self, reading: Reading, counted_ah: float, phase: Phase) -> None:
        """Take a reading, with the net charge that the run has passed up to it."""
        if self._counted_ah is None:
            self.held_ah = self._curve.held_ah(reading.voltage_v)
            self.arrival_soc = self._curve.soc(reading.voltage_v)
        else:
            self.held_ah += counted_ah - self._counted_ah
        self._counted_ah = counted_ah
        if phase in (Phase.DISCHARGE, Phase.HOLD):
            # A worn cell holds less than its arrival voltage suggested.
            c_rate = abs(reading.current_a) / self._cell.nominal_capacity_ah
            resting_v = reading.voltage_v + MOST_DROP_V_AT_1C * c_rate + 0.05
            self.held_ah = max(min(self.held_ah, self._curve.held_ah(resting_v)), 0.0)

    def estimated(self, capacity_ah: float | None) -> None:
        """Take an estimate of the capacity, unless the run has counted it."""
        if capacity_ah is not None and capacity_ah > 0 and not self._has_been_full:
            self.capacity_ah = capacity_ah
            if self.arrival_soc is not None:
                self.held_ah = max(self.arrival_soc * capacity_ah + (self._counted_ah or 0.0), 0.0)

    def finished(self, stage: Stage, last: Reading, passed_ah: float, *, tapered: bool) -> None:
        """Take the end of a stage. It `tapered` if a falling current ended its hold."""
        limits = self._cell.limits
        if stage.phase is Phase.DISCHARGE:
            self.arrival_soc = None
        if stage.phase is Phase.REST and not self._held_empty:
            # A discharge with no hold leaves some charge, which shows as the voltage recovers.
            self.held_ah = max(self._curve.held_ah(last.voltage_v), 0.0)
        elif tapered and stage.voltage_v == limits.min_voltage_v:
            self.held_ah, self._held_empty = 0.0, True
            if stage.phase is Phase.MEASURING_DISCHARGE and passed_ah > 0:
                self.capacity_ah = passed_ah
        elif tapered and stage.voltage_v == limits.max_voltage_v and self.held_ah > 0:
            self.capacity_ah, self._has_been_full = self.held_ah, True

    @property
    def warnings(self) -> list[Finding]:
        return left_empty(self.soc) + left_full(self.soc)
