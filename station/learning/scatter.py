"""How voltages scatter among cells of one age: the causes by physics, their sizes by the checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from station.learning.from_empty import FromEmpty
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
# For each unit of lost capacity: the usual rise and drop, and the spread of the curve's changes.
RISE_V, DROP_V, BEND_V, WARP, SPAN = 0.4, 0.2, 0.08, 0.08, 0.1


@dataclass(frozen=True, eq=False)
class Scatter:
    """`ageing` is the covariance of loss, in percent, and of the points' millivolts.

    Each of `causes` is the covariance of the millivolts from a cause that loses no capacity.
    """

    ageing: Array
    causes: Array

    @classmethod
    def of(cls, points: Sequence[Point], new: FromEmpty, cell: CellType) -> Scatter:
        """By the curve of this new cell. The points that are spans come first."""
        time_s = [np.mean(point.span_s) for point in points if point.span_s]
        rest, trace = points[len(time_s) :], new.trace.rows(slice(new.start, None))
        position = np.interp(time_s, trace.time_s, trace.charge_ah) / cell.nominal_capacity_ah
        c_rate, whole_mv = np.array([point.c_rate for point in points]), 10 * TYPICAL_LOSS
        slope_v = 1 + 10 * np.exp(-position / 0.03)
        usual_v = np.pad(RISE_V + slope_v * position / 2, (0, len(rest))) + DROP_V * c_rate
        alike = _matern(position / SPAN)
        of_spans = (
            np.outer(*[WARP * slope_v] * 2),
            np.outer(*[slope_v * position / 2] * 2),
            BEND_V**2 * alike,
            alike * np.outer(*[WARP * slope_v] * 2),
            ROUGH_SHARE * np.diag(BEND_V**2 + (WARP * slope_v) ** 2),
        )
        ending = np.array([point.before_empty is not None for point in points])
        along = _matern(np.cumsum(ending) / 2) + ROUGH_SHARE * np.eye(len(points))
        causes = [
            np.outer(*[whole_mv * DROP_V * c_rate] * 2),
            *(np.pad(whole_mv**2 * each, (0, len(rest))) for each in of_spans),
            along * np.outer(*[DISCHARGE_MV * ending] * 2),
            np.diag([JUMP_MV**2 * (point.jump_s is not None) for point in points]),
            READING_MV**2 * np.eye(len(points)),
        ]
        usual = np.append(TYPICAL_LOSS, whole_mv * usual_v)
        alone = np.append(TYPICAL_LOSS / 2, whole_mv * RISE_V / 2 * (c_rate > 0))
        return cls(np.outer(usual, usual) + np.outer(alone, alone), np.array(causes))

    def physics(self, checks: Array, relative: bool) -> Array:
        """What a `Regression` on these rows of loss and millivolts is to shrink towards."""
        away = centred(checks, relative)[1]
        missed_mv = away[:, 1:] - away[:, :1] @ np.linalg.lstsq(away[:, :1], away[:, 1:])[0]
        sizes = self._sizes(missed_mv.T @ missed_mv, max(len(checks) - 2, 1))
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


def _matern(position: Array) -> Array:
    distance = np.sqrt(3) * np.abs(position[:, None] - position)
    return np.asarray((1 + distance) * np.exp(-distance))
