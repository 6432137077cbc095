"""Open-circuit potentials as smooth functions of stoichiometry."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly

from station.model.cell_type import Table

WALL_V = 30.0  # least slope, in volts per unit stoichiometry, beyond the ends of a table


@lru_cache(maxsize=32)
def ocp_curve(table: Table) -> PPoly:
    """The table's monotone cubic, with a steep wall at each end: a full electrode takes no more.

    Call it as `curve(x)` for the potential and `curve(x, 1)` for its slope.
    """
    inner = PchipInterpolator(table.x, table.y)
    first, last = table.x[0], table.x[-1]
    left, right = np.minimum(inner([first, last], 1), -WALL_V)
    pieces = np.column_stack([[0, 0, left, table.y[0] - left], inner.c, [0, 0, right, table.y[-1]]])
    return PPoly(pieces, np.concatenate([[first - 1], inner.x, [last + 1]]))
