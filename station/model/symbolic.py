"""The SPMe as CasADi expressions: pass `symbolic_algebra(cell)` to `spme.voltage`."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import casadi

from station.model.cell_type import CellType, Table
from station.model.ocp import ocp_curve
from station.model.spme import Algebra, Expression


def symbolic_algebra(cell: CellType) -> Algebra:
    """The voltage equation's functions, for columns of `casadi.MX`."""
    return Algebra(_ocp(cell.negative.ocp_v), _ocp(cell.positive.ocp_v), casadi.asinh)


@lru_cache(maxsize=32)
def _ocp(table: Table) -> Callable[[Expression], Expression]:
    """The very cubics of `ocp_curve`, looked up for a whole column at once."""
    curve = ocp_curve(table)
    breaks = casadi.MX(casadi.DM(curve.x))
    coefficients = [casadi.MX(casadi.DM(row)) for row in curve.c]

    def potential(stoichiometry: Expression) -> Expression:
        piece = casadi.low(breaks, stoichiometry)
        along = stoichiometry - breaks.nz[piece]
        cubic, square, linear, constant = (row.nz[piece] for row in coefficients)
        return ((cubic * along + square) * along + linear) * along + constant

    return potential
