"""A reference as an open-circuit curve of its own, split between the two electrodes.

Position along the curve is charge since the start of the reference, as a share of its capacity.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from station.estimation.excitation import Excitation
from station.estimation.robust.kernels import gram, matern
from station.estimation.start import STEEP_START
from station.model import CellType
from station.model.balance import Balance, new_capacity_ah
from station.model.diffusion import lagged
from station.model.grid import current_edges
from station.model.ocp import ocp_curve
from station.traces.trace import Array

POSITION = np.linspace(-0.5, 1.5, 1001)
LAGS_S = np.array([8.0, 40.0, 250.0])  # of the parts of the overpotential that build up
SETTLING_S = 3.0  # rows this soon after a step are left out, as their timing is unsure
FULLEST_NEGATIVE = 0.9  # a negative that would fill up plates lithium, at about this potential
LEAST_TOP_SLOPE_V = 0.5  # of the positive, near full
CAPACITY_ERROR, MEASURED_ERROR = 0.02, 0.007
# How the type's negative is tried against the reference: shifted, and stretched by a log ratio.
SHIFTS, STRETCHES = np.linspace(-0.02, 0.1, 25), np.linspace(-0.3, 0.3, 13)
STRETCH_SPREAD, SHAPE_ERROR_V = 0.15, 0.005
OVERPOTENTIAL_V, CURVE_V = 0.05, 0.1  # prior sizes: of each lag at 1C, and of the curve's detail


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of an excitation. `loads` is the C-rate, as it is and through each lag."""

    time_s: Array
    charge_ah: Array
    voltage_v: Array
    loads: Array
    step: Array  # numbers each row's step of current

    @classmethod
    def of(cls, excitation: Excitation, cell: CellType) -> Rows:
        trace = excitation.trace.rows(slice(excitation.start, None))
        c_rate = trace.current_a / cell.nominal_capacity_ah
        c_rate[0] = 0
        began = np.append(0, current_edges(c_rate) - 1)
        step = np.maximum(np.searchsorted(began, np.arange(len(trace))) - 1, 0)
        usable = excitation.usable[excitation.start :] & (trace.time_s > 0)
        kept = usable & (trace.time_s - trace.time_s[began[step]] >= SETTLING_S)
        kept = kept if kept.sum() > usable.sum() / 2 else usable
        loads = np.column_stack([c_rate, lagged(trace.step_s, c_rate, LAGS_S)])
        columns = trace.time_s, trace.charge_ah, trace.voltage_v, loads, step
        return cls(*(column[kept] for column in columns))

    def binned(self, count: int) -> Rows:
        """Means over about this many equal spans of time, none of which spans a step."""
        span = (self.time_s * (count * (1 - 1e-9)) / self.time_s[-1]).astype(int)
        if np.ptp(self.step) < 2 * count:
            span += self.step
        starts = np.flatnonzero(np.diff(span, prepend=-1))
        sizes = np.diff(starts, append=len(span))
        columns = (np.add.reduceat(column, starts) for column in vars(self).values())
        return Rows(*((column.T / sizes).T for column in columns))

    def unsteadiness(self, c_rate: float) -> Array:
        """How the loads differ from those of a steady charge at this rate."""
        risen = -np.expm1(-self.time_s[:, None] / LAGS_S)
        return np.asarray(self.loads - c_rate * np.column_stack([np.ones(len(risen)), risen]))


def known_capacity(cell: CellType, reference: Excitation) -> tuple[float, float]:
    """A new cell's capacity, as measured, counted or else its type's, and the relative error."""
    if (full_ah := reference.full_ah(cell)) and reference.hold and reference.hold.discharged_ah:
        return reference.hold.discharged_ah, MEASURED_ERROR
    return full_ah or new_capacity_ah(cell), CAPACITY_ERROR


class ReferenceCurve:
    """The voltage of a steady charge at `c_rate`, as the difference of two potentials.

    Where the reference reaches, the difference is what was measured. Beyond, it has the shape of
    the cell type's. `capacity_ah` is the charge from the start of the reference to full.
    """

    def __init__(self, cell: CellType, reference: Excitation) -> None:
        self.cell, self.rows = cell, Rows.of(reference, cell)
        rows, balance = self.rows, Balance.new(cell)
        self.c_rate = float(np.quantile(rows.loads[:, 0], 0.8))
        self._type_ah, self.known_ah = new_capacity_ah(cell), known_capacity(cell, reference)
        self.capacity_ah = reference.full_ah(cell) or self._type_ah
        self._empty_n, self._empty_p = map(
            float, balance.stoichiometries(cell.limits.min_voltage_v)
        )
        negative_ah, positive_ah = cell.electrode_capacities_ah
        self._span_n = self.capacity_ah / negative_ah
        stoichiometry = self._empty_p - POSITION * self.capacity_ah / positive_ah
        positive_v = ocp_curve(cell.positive.ocp_v)(stoichiometry)

        self.load_v = self._overpotentials(rows.binned(60), positive_v - self._negative(0, 0))
        at, steady_v = self._steady(rows)
        shift, stretch = self._aligned(at, steady_v - np.interp(at, POSITION, positive_v))
        negative_v = self._negative(shift, stretch)

        # What the type misses goes to the steeper electrode, which is the likelier to be wrong.
        missed_v = np.interp(POSITION, at, steady_v) - positive_v + negative_v
        missed_v = np.interp(np.clip(POSITION, at[0], at[-1]), POSITION, missed_v)
        slope_n, slope_p = np.abs(np.gradient(negative_v)), np.abs(np.gradient(positive_v))
        share = gaussian_filter1d(slope_n / (slope_n + slope_p + 1e-12), 15)
        share += (1 - share) * expit((STEEP_START - POSITION) / (STEEP_START / 3))
        bent_v = np.cumsum(share * np.diff(missed_v, prepend=missed_v[0]))
        self.negative_v, self.positive_v = negative_v - bent_v, positive_v + missed_v - bent_v
        self.voltage_v = self.positive_v - self.negative_v
        top_v = np.interp([0.75, 1], POSITION, self.positive_v)
        self._top_slope_v = max(float(np.ptp(top_v)) / 0.25, LEAST_TOP_SLOPE_V)

    def steady_v(self, rows: Rows) -> Array:
        """The voltage that these rows would have had under a steady charge."""
        return np.asarray(rows.voltage_v - rows.unsteadiness(self.c_rate) @ self.load_v)

    def slope_v(self, position: Array) -> Array:
        """The curve's rise per unit of position."""
        ahead, behind = (np.interp(position + d, POSITION, self.voltage_v) for d in (0.005, -0.005))
        return np.asarray(np.abs(ahead - behind) / 0.01)

    def aged_v(self, position: Array, losses: Array) -> Array:
        """The curve of a cell with these losses, for each row of them.

        They are the logs by which capacity, negative and positive have shrunk, and the position
        at which the negative starts.
        """
        start_n, start_p = self.starts(losses)
        along_n, along_p = np.exp(losses[:, 1:3].T[..., None]) * position
        negative_v = np.interp(start_n[:, None] + along_n, POSITION, self.negative_v)
        positive_v = np.interp(start_p[:, None] + along_p, POSITION, self.positive_v)
        return np.asarray(positive_v - negative_v)

    def starts(self, losses: Array) -> tuple[Array, Array]:
        """Where each electrode must start for the cell to be full at its capacity."""
        capacity, negative, positive, start_n = losses[:, :4].T
        full_n = start_n + np.exp(negative - capacity)
        new_v = np.interp(1, POSITION, self.negative_v)
        full_p = 1 + (np.interp(full_n, POSITION, self.negative_v) - new_v) / self._top_slope_v
        return start_n, full_p - np.exp(positive - capacity)

    def log_ratios(self, losses: Array) -> Array:
        """The three amounts that rows of losses leave, as logs of their ratios to the new ones."""
        (negative_ah, positive_ah), (start_n, start_p) = (
            self.cell.electrode_capacities_ah,
            self.starts(losses),
        )
        left_n, left_p = np.exp(-losses[:, 1:3].T)
        lithium_ah = left_n * (self._empty_n * negative_ah + start_n * self._type_ah)
        lithium_ah += left_p * (self._empty_p * positive_ah - start_p * self._type_ah)
        return np.log([left_n, left_p, np.maximum(lithium_ah / self.cell.lithium_ah, 0.01)]).T

    def _negative(
        self, shift: float | Array, stretch: float | Array, at: Array = POSITION
    ) -> Array:
        x = self._empty_n + (shift + at * np.exp(stretch)) * self._span_n
        return np.asarray(ocp_curve(self.cell.negative.ocp_v)(np.minimum(x, FULLEST_NEGATIVE)))

    def _overpotentials(self, bins: Rows, type_v: Array) -> Array:
        """The volts per unit of each load, told from the curve by their following the steps."""
        position, loads = bins.charge_ah / self.capacity_ah, bins.unsteadiness(self.c_rate)
        missed_v = bins.voltage_v - np.interp(position, POSITION, type_v)
        steep = 1 / (1 + (position / STEEP_START) ** 2)
        covariance = OVERPOTENTIAL_V**2 * gram(loads) + 1
        covariance += CURVE_V**2 * matern(np.log(np.abs(position) + STEEP_START) / 1.5)
        covariance += np.diag((SHAPE_ERROR_V / 5 + CURVE_V * steep**2) ** 2)
        return np.asarray(OVERPOTENTIAL_V**2 * loads.T @ np.linalg.solve(covariance, missed_v))

    def _steady(self, rows: Rows) -> tuple[Array, Array]:
        """Positions that the reference reached anew, and the steady voltage at each."""
        position = rows.charge_ah / self.capacity_ah
        anew = np.diff(np.maximum.accumulate(position), prepend=-1) > 0
        anew &= rows.loads[:, 0] > min(self.c_rate, rows.loads[anew, 0].max()) / 4
        position, steady_v = position[anew], self.steady_v(rows)[anew]
        group = np.unique(np.round(position / (POSITION[1] - POSITION[0])), return_inverse=True)[1]
        at, volts = (np.bincount(group, a) / np.bincount(group) for a in (position, steady_v))
        return at, volts

    def _aligned(self, at: Array, without_positive_v: Array) -> tuple[float, float]:
        """The shift and stretch with which the type's negative has the reference's features."""
        points = np.linspace(min(0.015, at[-1] / 2), min(at[-1], 0.6), 30)
        shift, stretch = (a.ravel() for a in np.meshgrid(SHIFTS, STRETCHES))
        measured_v = np.interp(points, at, without_positive_v)
        missed_v = measured_v + self._negative(shift[:, None], stretch[:, None], points)
        error_v = np.hypot(SHAPE_ERROR_V, 0.005 * np.gradient(measured_v, points))
        trend = np.linalg.qr(np.column_stack([1 / error_v, points / error_v]))[0]
        errors = missed_v / error_v
        errors -= errors @ trend @ trend.T
        cost = 10 * np.mean(np.arcsinh(errors) ** 2, axis=1) + (stretch / STRETCH_SPREAD) ** 2
        weights = np.exp((cost.min() - cost) / 2)
        return float(np.average(shift, weights=weights)), float(
            np.average(stretch, weights=weights)
        )
