"""Which excitations a cell can take: limits on current, state of charge and voltage."""

from __future__ import annotations

import math

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.model.balance import Balance
from station.model.cell_type import REFERENCE_K
from station.model.drive import Drive, make_drive
from station.model.electrolyte import ElectrolyteMesh
from station.model.grid import sampled_steps
from station.model.spme import ElectrodeState, voltage
from station.traces.trace import Array

MAX_STEPS = 60
MIN_STEP_S = 2.0
MAX_DURATION_S = 86_400.0
MIN_C_RATE = 0.01
ROWS_PER_STEP = 4  # the voltage's extremes are at the ends of steps
MARGIN_V = 0.05  # for what the SPMe misses

# A protocol is replayed for the cell's whole life, so it must also suit this worn cell.
WORN_ACTIVE, WORN_LITHIUM, WORN_KINETICS = 0.8, 0.75, 0.5
WORN_RESISTANCE_OHM_AH = 0.05

_LINEAR = ("current_a", "charge_ah", "negative_lags_a", "positive_lags_a")  # in the C-rates


class Constraints:
    """The limits on `steps` equal steps from an empty cell. Candidates are rows of C-rates.

    Each C-rate lies from `low` to `high`. Raises `InputError` for a request that makes no sense.
    """

    def __init__(self, cell: CellType, duration_s: float, steps: int, c_rate: float) -> None:
        _check_request(cell, duration_s, steps, c_rate)
        nominal_ah = cell.nominal_capacity_ah
        self.cell, self.steps, self.step_s = cell, steps, duration_s / steps
        self.low, self.high = -min(c_rate, cell.limits.max_discharge_a / nominal_ah), c_rate
        active = np.array([[1.0], [WORN_ACTIVE]])
        negative_ah, positive_ah = cell.electrode_capacities_ah
        lithium_ah = cell.lithium_ah * np.array([[1.0], [WORN_LITHIUM]])
        cells = Balance(cell, negative_ah * active, positive_ah * active, lithium_ah)
        kinetics = np.array([[1.0], [WORN_KINETICS]])
        self._electrodes = [
            ElectrodeState(start, active, kinetics)
            for start in cells.stoichiometries(cell.limits.min_voltage_v)
        ]
        self._resistance_ohm = np.array([[0.0], [WORN_RESISTANCE_OHM_AH / nominal_ah]])
        self._full = min(float(cells.capacity_ah.min()) / nominal_ah, 1.0)
        self._mesh = ElectrolyteMesh(cell)
        units = [self._drive(unit, self.step_s / ROWS_PER_STEP) for unit in np.eye(steps)]
        self._step_s = np.diff(units[0].time_s, prepend=0)
        self._units = {name: np.array([getattr(u, name) for u in units]) for name in _LINEAR}
        self._any_charge_is_safe = self._excess_v(np.full((1, steps), c_rate))[0] == 0

    def violation(self, c_rates: Array) -> Array:
        """For each row: zero if it is within every limit, else more the further outside it is."""
        rows = np.atleast_2d(c_rates)
        soc = np.cumsum(rows, axis=1) * self.step_s / 3600
        outside = np.maximum(rows - self.high, 0) + np.maximum(self.low - rows, 0)
        outside += np.maximum(soc - self._full, 0) + np.maximum(-soc - 1e-12, 0)
        total = outside.sum(axis=1)
        # The voltage is dear, so it comes last. Its excess is kept below 1, and others' above.
        doubtful = (total == 0) & ~(self._any_charge_is_safe & (rows >= 0).all(axis=1))
        total[total > 0] += 1
        if doubtful.any():
            total[doubtful] = np.tanh(self._excess_v(rows[doubtful]))
        return np.asarray(total)

    def voltages(self, c_rates: Array, period_s: float) -> tuple[Array, Array, Array]:
        """Times, currents, and the SPMe's voltage of the new and of the worn cell in two rows."""
        drive = self._drive(c_rates, period_s)
        return drive.time_s, drive.current_a, self._voltage(drive)

    def _drive(self, c_rates: Array, period_s: float) -> Drive:
        steps = [(rate * self.cell.nominal_capacity_ah, self.step_s) for rate in c_rates]
        return make_drive(self.cell, *sampled_steps(steps, period_s))

    def _voltage(self, drive: Drive) -> Array:
        negative, positive = self._electrodes
        return np.asarray(voltage(self.cell, drive, negative, positive, self._resistance_ohm))

    def _excess_v(self, rows: Array) -> Array:
        """How far each candidate strays into the margins. All are one drive, end to end."""
        linear = {name: np.tensordot(rows, unit, 1) for name, unit in self._units.items()}
        current_a = linear["current_a"]
        salt = self._mesh.solve_many(self._step_s, current_a)
        drive = Drive(
            time_s=np.zeros(current_a.size),
            kelvin=np.full(current_a.size, REFERENCE_K),
            electrolyte=self._mesh.terms(np.concatenate(salt)),
            **{name: np.concatenate(values) for name, values in linear.items()},
        )
        volts, limits = self._voltage(drive).reshape(2, *current_a.shape), self.cell.limits
        over = (volts - limits.max_voltage_v + MARGIN_V) * (current_a > 0)
        under = (limits.min_voltage_v + MARGIN_V - volts) * (current_a < 0)
        return np.asarray(np.maximum(over, under).max(axis=(0, 2)))


def _check_request(cell: CellType, duration_s: float, steps: int, c_rate: float) -> None:
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(f"A design has from 1 to {MAX_STEPS} steps, not {steps}.")
    shortest_s = max(steps * MIN_STEP_S, 30.0)
    if not shortest_s <= duration_s <= MAX_DURATION_S:
        raise InputError(
            f"A design of {steps} steps lasts from {shortest_s:g} to {MAX_DURATION_S:g} s, "
            f"not {duration_s:g} s."
        )
    if not MIN_C_RATE <= c_rate < math.inf:
        raise InputError(f"The C-rate must be a number from {MIN_C_RATE:g} up, not {c_rate:g}.")
    allowed = cell.limits.max_charge_a / cell.nominal_capacity_ah
    if c_rate > allowed * (1 + 1e-9):
        raise InputError(
            f"The {cell.name} may be charged at {allowed:.3g}C, not {c_rate:g}C. Ask for less, or "
            "raise max_charge_a in a cell file if its data sheet allows."
        )
