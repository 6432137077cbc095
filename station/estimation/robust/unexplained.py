"""The changes of voltage that ageing brings and no loss explains, as a random curve.

Sizes are those of a real cell that has aged much. A fit scales them all by one factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from station.estimation.robust.cell import CellModel
from station.estimation.robust.descent import gram
from station.estimation.robust.stretch import Bins, Stretch
from station.traces.trace import Array

BEND_V = 0.008  # the curve moves up or down
WARP = 0.01  # it moves sideways, by this share of the capacity, and as much again at 1C
LOAD_V = 0.003  # each part of the overpotential at 1C changes along it
SPAN = 0.12  # of the capacity: how far along the curve those stay alike, the last twice as far
STEEPEST_V, MOST_V = 12.0, 0.15  # errors grow no further, so that a steep end still places a cell
RELAXING_V, RELAXING_S = 0.003, np.array([60, 400])  # what is left of the time before the log
UNSETTLED_V, UNSETTLED_S = 0.02, np.array([10, 60, 300])  # the same at 1C, if it begins under load


@dataclass(frozen=True, eq=False)
class Shapes:
    """Where some bins lie on the curve, and the size there of each kind of change, by state."""

    position: Array
    slope_v: Array
    near: Array
    far: Array

    @classmethod
    def of(cls, model: CellModel, bins: Bins, states: Array) -> Shapes:
        slope_v = np.minimum(model.slope_v(bins, states), STEEPEST_V)
        near = [np.full_like(slope_v, BEND_V), WARP * slope_v, WARP * slope_v * bins.loads[:, 2]]
        position = bins.drive.charge_ah / model.cell.nominal_capacity_ah
        return cls(position, slope_v, np.stack(near, axis=-1), LOAD_V * bins.loads[None])

    def covariance(self, other: Shapes) -> Array:
        """Between these bins and the other's."""
        apart = np.sqrt(3) * np.abs(self.position[..., None] - other.position[..., None, :]) / SPAN
        pairs = (self.near, other.near, apart), (self.far, other.far, apart / 2)
        near, far = (a @ b.swapaxes(1, 2) * (1 + d) * np.exp(-d) for a, b, d in pairs)
        return np.asarray(near + far)

    def errors(self, stretch: Stretch, scale: float, grain: float) -> Array:
        """The covariance of one state's errors in the stretch that these shapes are of.

        Besides the smooth part, each bin has an error of its own, which over this `grain` of the
        capacity is as large. It keeps a fit from reading much into fine detail.
        """
        bins, steep = stretch.bins, np.hypot(1, self.slope_v[0, 0] / 2)
        since_s, c_rate = (
            bins.drive.time_s[:, None] - bins.drive.time_s[0],
            np.abs(bins.loads[:, 0]),
        )
        passed = np.gradient(bins.drive.time_s) * np.maximum(c_rate, c_rate.max() / 5) / 3600
        errors = self.covariance(self)[0] + gram(RELAXING_V * steep * np.exp(-since_s / RELAXING_S))
        own = np.sum(self.near[0] ** 2, axis=1) * grain / (passed + 1e-5)
        errors += np.diag(np.minimum(own, MOST_V**2))
        unsettled_v = stretch.began_loaded * UNSETTLED_V * c_rate[0] * steep
        return np.asarray(scale**2 * errors + gram(unsettled_v * np.exp(-since_s / UNSETTLED_S)))
