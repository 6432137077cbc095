"""Whether the cell in the holder can be of the type that it is run as.

A badly worn cell and a smaller one look much alike while they are discharged. So the charge taken
out is held against the least that any worn cell of the type could give, and a doubtful amount
stops the run only if the resistance is high too. That is also where too high a current does harm.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import product

import numpy as np

from protocols.stages import Phase
from station.errors import StationFault
from station.model import CellType
from station.model.cell_type import FARADAY, GAS_CONSTANT, REFERENCE_K
from station.model.resting_curve import RestingCurve
from station.results.findings import note
from station.runner.readings import Reading
from station.runner.sample_checks import CURRENT_FLOOR_C_RATE, VOLTAGE_MARGIN_V

WORST_SOH = 0.58  # of the worn cells that are sure to be let through
LOSSES = np.linspace(0, 0.42, 8)  # of lithium and of each electrode, in those cells
LEAST_EVIDENCE = 0.012  # of the nominal capacity: a smaller expected charge shows nothing
PROOF = 0.42  # of the nominal capacity: a cell that gave this much is large enough
ALMOST_EMPTY = 0.05  # a sound cell that holds less may collapse under its first current
LEAST_STEP_C_RATE = 0.1  # a smaller change of current does not show the resistance
LATER_STEP_C_RATE = 0.3  # and a smaller one than this is lost in a voltage that is already moving
# Measured cells drop about this much, whatever their model says.
USUAL_DROP_V_AT_1C = 0.15
MOST_RESISTANCE = 6.0  # times the usual
# The shortfall is the least that a worn cell gives over what this one gave. Raised to this power
# and multiplied by the excess of resistance, it is under 2.3 for worn cells that can be tested.
SHORTFALL_POWER, MOST_TOGETHER = 1.5, 2.3
DOUBTFUL_SHORTFALL = 0.7  # a cell of a third of the size passes this, and so do some worn ones
DOUBTFUL_CAPACITY = 0.7  # of the nominal: a cell that measures less gets the same warning
RAISED_RESISTANCE, HIGH_RESISTANCE, SAFE_DROP_V = 1.1, 1.8, 0.12
WARMING_S = 800.0  # about the time constant of a cylindrical cell in still air
STRETCH = np.array([0.2, 0.7])  # of the charge taken out, over which the voltage's fall is judged
LEAST_FALL_V, LEAST_SLOPE = 0.12, 0.6  # a fall worth judging, and the share of it that must show
UNSETTLED_V = 0.08  # how far below its curve a cell may be, a short rest into a discharge
PHOSPHATE_V = 3.4  # its level lies below this. Cobalt oxide has one too, but higher up


class CellMatch:
    """Collects evidence until the cell is `judged`. Each check raises `StationFault`."""

    def __init__(self, cell: CellType) -> None:
        self._cell, self._usual_ohm = cell, usual_resistance_ohm(cell)
        self._arrival: Reading | None = None
        self._last: Reading | None = None
        self._resistance_ohm: float | None = None
        self._collapsed = self.judged = False
        self._taken_ah = 0.0
        self._warmth = 0.0  # its likely rise in temperature, over a usual cell's after long at 1C
        self.warnings: list[str] = []
        self._discharge: list[tuple[float, float]] = []  # charge out, and voltage before its drop
        # Made now, so that making them holds up no reading.
        self._new, self._worn = RestingCurve(cell), _worn_curves(cell)

    def add(self, reading: Reading, counted_ah: float, phase: Phase) -> None:
        """Take a reading, with the net charge that the run has passed up to it."""
        capacity_ah = self._cell.nominal_capacity_ah
        self._arrival = self._arrival or reading
        if self._last and not self.judged:
            self._see_change(self._last, reading, phase)
        if self._last:
            heat = self._excess_resistance * min(abs(reading.current_a) / capacity_ah, 1.0) ** 2
            self._warmth += (heat - self._warmth) * (reading.time_s - self._last.time_s) / WARMING_S
        self._last, self._taken_ah = reading, -counted_ah
        last_ah = self._discharge[-1][0] if self._discharge else 0.0
        is_falling = phase in (Phase.DISCHARGE, Phase.EXCITATION) and not self.judged
        if is_falling and self._taken_ah > last_ah + capacity_ah / 1000:
            drop_v = -reading.current_a * (self._resistance_ohm or 0.0)
            self._discharge.append((self._taken_ah, reading.voltage_v + drop_v))

    def safe_current_a(self, current_a: float) -> float:
        """The most of this current that should not overheat a cell of the resistance seen so far.

        A high resistance may be a small cell's. One that is only raised matters in a long
        stage, which then goes on with the heat that a usual cell would make.
        """
        if (excess := self._excess_resistance) > HIGH_RESISTANCE:
            return min(SAFE_DROP_V / (excess * self._usual_ohm), current_a)
        if excess > RAISED_RESISTANCE and self._warmth > 1:
            return current_a / math.sqrt(excess)
        return current_a

    @property
    def may_be_smaller(self) -> bool:
        """Whether its resistance is a smaller cell's, and it has not been emptied to tell."""
        return not self.judged and self._excess_resistance > HIGH_RESISTANCE

    @property
    def _excess_resistance(self) -> float:
        return 0.0 if self._collapsed else (self._resistance_ohm or 0.0) / self._usual_ohm

    def check_before_charge(self, *, emptied: bool) -> None:
        """Judge all that the cell has given so far, at the end of a rest."""
        assert self._arrival and self._last
        self.judged = True
        arrival_v = self._arrival.voltage_v
        rest_v = self._last.voltage_v + (0.0 if emptied else UNSETTLED_V)
        least_ah = min(each.held_ah(arrival_v) - each.held_ah(rest_v) for each in self._worn)
        capacity_ah = self._cell.nominal_capacity_ah
        if least_ah >= LEAST_EVIDENCE * capacity_ah and self._taken_ah < PROOF * capacity_ah:
            shortfall = least_ah / max(self._taken_ah, 1e-9)
            resistance = self._excess_resistance
            new_ah = self._new.held_ah(arrival_v) - self._new.held_ah(rest_v)
            evidence = (
                f"it gave {self._taken_ah:.3g} Ah from {arrival_v:.2f} V, where a new one "
                f"gives about {new_ah:.3g} Ah"
                + (f", and {self._resistance_text()}" if resistance > 1.5 else "")
            )
            if shortfall**SHORTFALL_POWER * max(resistance, 1.0) > MOST_TOGETHER:
                raise self._fault(evidence)
            if shortfall > DOUBTFUL_SHORTFALL:
                self._doubt(evidence)
        self._check_slope(arrival_v, rest_v)

    def measured(self, capacity_ah: float) -> None:
        """Take the cell's whole capacity, which outweighs what a part of it suggested."""
        self.warnings = []
        if capacity_ah < DOUBTFUL_CAPACITY * (rated_ah := self._cell.nominal_capacity_ah):
            self._doubt(f"it holds {capacity_ah:.3g} Ah, where a new one holds {rated_ah:.3g} Ah")

    def _doubt(self, evidence: str) -> None:
        text = f"This is either a badly worn {self._cell.name} or a smaller cell: {evidence}."
        self.warnings = [note("worn_or_smaller", f"{text} Check its label.")]

    def _see_change(self, before: Reading, after: Reading, phase: Phase) -> None:
        """Take the resistance from the first step of current.

        An almost empty cell collapses to its limit, or leaps from it, so later steps may show less.
        """
        step_a = after.current_a - before.current_a
        c_rate = abs(step_a) / self._cell.nominal_capacity_ah
        ohm = (after.voltage_v - before.voltage_v) / step_a if step_a else 0.0
        if self._resistance_ohm is None:
            if c_rate < LEAST_STEP_C_RATE or phase is Phase.REST:
                return
            self._resistance_ohm = ohm
            is_at_limit = after.voltage_v < self._cell.limits.min_voltage_v + VOLTAGE_MARGIN_V
            almost_empty_v = self._new.voltage_v(ALMOST_EMPTY * self._new.capacity_ah)
            self._collapsed = (is_at_limit or step_a > 0) and before.voltage_v < almost_empty_v
            if self._collapsed and is_at_limit:
                return
        elif phase is Phase.EXCITATION and c_rate >= LATER_STEP_C_RATE and ohm > 0:
            self._collapsed, self._resistance_ohm = False, min(self._resistance_ohm, ohm)
        elif phase is Phase.REST and self._collapsed:
            self._collapsed = False
            if step_a > 0 and c_rate >= CURRENT_FLOOR_C_RATE:
                self._resistance_ohm = min(self._resistance_ohm, ohm)
        else:
            return
        self._check_resistance()

    def _check_resistance(self) -> None:
        if (self._resistance_ohm or 0.0) > MOST_RESISTANCE * self._usual_ohm:
            raise self._fault(self._resistance_text())

    def _check_slope(self, arrival_v: float, rest_v: float) -> None:
        """Iron phosphate's voltage stays level where that of other cells falls steeply.

        Each curve is taken over the same share of its own discharge, so that a small cell shows it.
        """
        most_ah = max(each.held_ah(arrival_v) - each.held_ah(rest_v) for each in self._worn)
        points_ah = min(self._taken_ah, most_ah) * STRETCH
        if len(self._discharge) < 10 or self._discharge[-1][0] < points_ah[1]:
            return

        def fall_v(curve: RestingCurve) -> float:
            from_ah, to_ah = curve.held_ah(arrival_v), curve.held_ah(rest_v)
            high_v, low_v = map(curve.voltage_v, from_ah - (from_ah - to_ah) * STRETCH)
            return high_v - low_v

        least_v = min(map(fall_v, self._worn))
        high_v, low_v = np.interp(points_ah, *np.transpose(self._discharge))
        is_level = least_v >= LEAST_FALL_V and high_v - low_v < LEAST_SLOPE * least_v
        if is_level and high_v < PHOSPHATE_V:
            raise self._fault(
                f"its voltage fell by {high_v - low_v:.2f} V over a stretch of its discharge "
                f"where this type's falls by {least_v:.2f} V or more. Iron phosphate does that"
            )

    def _resistance_text(self) -> str:
        return (
            f"its resistance is {1e3 * (self._resistance_ohm or 0):.0f} mOhm, where about "
            f"{1e3 * self._usual_ohm:.0f} is usual"
        )

    def _fault(self, evidence: str) -> StationFault:
        return StationFault(
            f"This looks like the wrong cell for the type {self._cell.name}, so it was not "
            f"charged: {evidence}. Check the cell's label, the cell type and the contacts. If all "
            "are right, the cell is too worn to be tested at this type's currents."
        )


@lru_cache(maxsize=4)
def _worn_curves(cell: CellType) -> list[RestingCurve]:
    """The curves of cells that have aged in every way, and can still be emptied."""
    new = RestingCurve(cell)
    curves = (RestingCurve(cell, *losses) for losses in product(LOSSES, repeat=3))
    return [
        each
        for each in curves
        if each.capacity_ah >= WORST_SOH * new.capacity_ah
        and (each.negative_empties or each.voltage_v(0) <= new.voltage_v(0) + 0.01)
    ]


def usual_resistance_ohm(cell: CellType) -> float:
    """Roughly what a new cell of the type shows one second into a step of 1C."""
    current_a, salt = cell.nominal_capacity_ah, cell.electrolyte
    table = salt.conductivity_s_m
    conductivity = float(np.interp(salt.concentration_mol_m3, table.x, table.y))
    path_m = cell.separator.thickness_m / cell.separator.transport_efficiency
    drop_v = current_a * cell.resistance_ohm
    for part in (cell.negative, cell.positive):
        path_m += part.thickness_m / part.transport_efficiency / 3
        surface_m2 = 3 * part.active_fraction / part.particle_radius_m * part.thickness_m
        density = part.rate_constant * math.sqrt(salt.concentration_mol_m3) * 0.4
        exchange_a = density * part.max_concentration_mol_m3 * surface_m2 * cell.area_m2
        drop_v += 2 * GAS_CONSTANT * REFERENCE_K / FARADAY * math.asinh(current_a / exchange_a / 2)
    drop_v += current_a * path_m / conductivity / cell.area_m2
    return max(drop_v, USUAL_DROP_V_AT_1C) / current_a
