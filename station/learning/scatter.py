"""How voltages scatter among cells of one age: the causes by physics, their sizes by the checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.robust.ageing_priors import AgeingPriors
from station.estimation.robust.curve import ReferenceCurve
from station.estimation.robust.curve_fit import SPAN, prior_root, unexplained
from station.estimation.robust.kernels import gram, matern, scaled
from station.learning.points import Point
from station.learning.regression import PHYSICS_WEIGHT, TYPICAL_LOSS, centred
from station.model import CellType
from station.traces.trace import Array

# How much these differ between all cells of the typical loss, in millivolts.
DISCHARGE_MV, JUMP_MV, READING_MV = 60.0, 60.0, 10.0
ROUGH_SHARE = 0.1  # of the unexplained variance, the part that differs from point to point
# In checks: the weight of the covariance for all cells, and of the one that is sized to this lab.
GENERAL_WEIGHT, SIZED_WEIGHT = 0.006, 2.0
ALIKE_WEIGHT = 2.0  # pulls each cause's size towards those of the others
PASSES = 12


@dataclass(frozen=True, eq=False)
class Scatter:
    """`ageing` is the covariance of loss, in percent, and of the points' millivolts.

    Each of `causes` is the covariance of the millivolts from a cause that loses no capacity.
    """

    ageing: Array
    causes: Array

    @classmethod
    def of(
        cls, points: Sequence[Point], new: Excitation, cell: CellType, priors: AgeingPriors
    ) -> Scatter:
        """By the curve fit's model of this new cell. The points that are spans come first."""
        curve, age = ReferenceCurve(cell, new), TYPICAL_LOSS / 100
        rows, time_s = curve.rows, [np.mean(point.span_s) for point in points if point.span_s]
        position = np.interp(time_s, rows.time_s, rows.charge_ah) / curve.capacity_ah
        loads = np.column_stack([np.interp(time_s, rows.time_s, load) for load in rows.loads.T])
        root = prior_root(priors, age, 0.0)
        root[0] *= age / root[0, 0]

        def volts(changes: Array) -> Array:
            return np.asarray(curve.aged_v(position, changes) + changes[:, 4:] @ loads.T)

        usual_v = volts(root[:1]) - volts(0 * root[:1])
        other_v = (volts(root[0] + root[1:]) - volts(root[0] - root[1:])) / 2
        rest = points[len(time_s) :]
        ohmic_v = np.outer(root[:, 4], [point.c_rate for point in rest])
        moved_mv = 1e3 * np.column_stack([np.vstack([usual_v, other_v]), ohmic_v])
        alike, whole_mv = matern(position / SPAN), 1e3 * age
        of_spans = (
            priors.bend_v**2 * alike,
            scaled(alike, priors.warp * curve.slope_v(position)),
            ROUGH_SHARE * np.diag(np.diag(unexplained(curve, position, priors))),
        )
        ending = np.array([point.before_empty is not None for point in points])
        along = matern(np.cumsum(ending) / 2) + ROUGH_SHARE * np.eye(len(points))
        causes = [
            *(gram(each.T) for each in np.split(moved_mv[1:-1], [1, 2, 3, 4])),
            *(np.pad(whole_mv**2 * each, (0, len(rest))) for each in of_spans),
            scaled(along, DISCHARGE_MV * ending),
            np.diag([JUMP_MV**2 * (point.jump_s is not None) for point in points]),
            READING_MV**2 * np.eye(len(points)),
        ]
        losses = np.column_stack([100 * root[:, 0], moved_mv])[[0, -1]]
        return cls(gram(losses.T), np.array(causes))

    def physics(self, checks: Array, relative: bool) -> Array:
        """What a `Regression` on these rows of loss and millivolts is to shrink towards."""
        away = centred(checks, relative)[1]
        missed_mv = away[:, 1:] - away[:, :1] @ np.linalg.lstsq(away[:, :1], away[:, 1:])[0]
        sizes = self._sizes(gram(missed_mv.T), max(len(checks) - 2, 1))
        others = np.tensordot(GENERAL_WEIGHT + SIZED_WEIGHT * sizes, self.causes, 1)
        return np.asarray((GENERAL_WEIGHT * self.ageing + np.pad(others, (1, 0))) / PHYSICS_WEIGHT)

    def _sizes(self, scatter: Array, freedom: int) -> Array:
        """The likeliest factor on each cause's covariance. No pass makes them less likely."""
        sizes = np.full(len(self.causes), GENERAL_WEIGHT)
        for _ in range(PASSES):
            precision = np.linalg.inv(np.tensordot(sizes, self.causes, 1))
            seen, expected = (
                sizes * np.tensordot(self.causes, each)
                for each in (precision @ scatter @ precision, freedom * precision)
            )
            usual = np.exp(np.mean(np.log(sizes)))
            sizes *= np.sqrt((seen + ALIKE_WEIGHT * usual / sizes) / (expected + ALIKE_WEIGHT))
        return sizes
