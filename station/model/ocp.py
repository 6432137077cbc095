"""Open-circuit potentials as smooth functions of stoichiometry."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly

from station.model.cell_type import Table
from station.traces.trace import Array

WALL_V = 30.0  # least slope, in volts per unit stoichiometry, beyond the ends of a table
GRAIN, GRAIN_V = 0.008, 0.004  # a table's detail within this stoichiometry and potential is noise


@lru_cache(maxsize=32)
def ocp_curve(table: Table) -> PPoly:
    """The table's monotone cubic, with a steep wall at each end: a full electrode takes no more.

    Call it as `curve(x)` for the potential and `curve(x, 1)` for its slope.
    """
    inner = PchipInterpolator(*_without_grain(np.array(table.x), np.array(table.y)))
    first, last = table.x[0], table.x[-1]
    left, right = np.minimum(inner([first, last], 1), -WALL_V)
    pieces = np.column_stack([[0, 0, left, table.y[0] - left], inner.c, [0, 0, right, table.y[-1]]])
    return PPoly(pieces, np.concatenate([[first - 1], inner.x, [last + 1]]))


def _without_grain(x: Array, y: Array) -> tuple[Array, Array]:
    """Crowded points replaced by their mean.

    The rounding and noise of a measured table make its slope jump about. A fit would be trapped
    by those jumps, and take them for information.
    """
    along = np.append(0, np.cumsum(np.hypot(np.diff(x) / GRAIN, np.diff(y) / GRAIN_V)))
    _, group, counts = np.unique(along.astype(int), return_inverse=True, return_counts=True)
    crowded = counts[group] > 2
    crowded[[0, -1]] = False
    starts = np.flatnonzero(np.append(True, ~(crowded[1:] & crowded[:-1] & (np.diff(group) == 0))))
    sizes = np.diff(starts, append=len(x))
    return np.add.reduceat(x, starts) / sizes, np.add.reduceat(y, starts) / sizes
