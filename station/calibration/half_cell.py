"""A measured half-cell curve as an open-circuit potential table."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.optimize import isotonic_regression

from station.errors import InputError
from station.model.cell_type import Table
from station.traces.trace import Array

MIN_POINTS = 10
# A measured curve ends short of stoichiometry 0 and 1, where the model's kinetics would stop.
MARGIN = 0.025
SPACING, SPACING_V = 0.005, 0.015  # between the table's points, whichever comes first
USUAL_V = {"negative": (-0.05, 2.0), "positive": (2.5, 5.2)}  # the median, against lithium


def half_cell_table(
    capacity: Array, voltage_v: Array, side: Literal["negative", "positive"], source: str
) -> Table:
    """The curve by stoichiometry, falling with lithiation, with its noise averaged.

    The capacity may be in any unit and run either way.
    """
    if len(np.unique(capacity)) < MIN_POINTS:
        raise InputError(f"{source}: a half-cell curve needs {MIN_POINTS} different capacities.")
    low_v, high_v = USUAL_V[side]
    if not low_v < (typical_v := np.median(voltage_v)) < high_v:
        raise InputError(
            f"{source} is at about {typical_v:.3g} V, which is not a {side} electrode against "
            "lithium. Check that --negative and --positive are not swapped, and the unit."
        )
    x = (capacity - capacity.min()) / np.ptp(capacity)
    if np.cov(x, voltage_v)[0, 1] > 0:
        x = 1 - x
    order = np.lexsort((-voltage_v, x))
    x, measured_v = x[order], voltage_v[order]
    falling_v = isotonic_regression(measured_v, increasing=False).x
    if (scatter_v := np.mean(np.abs(falling_v - measured_v))) > 0.005:
        raise InputError(
            f"{source} is not one curve: it strays {1e3 * scatter_v:.0f} mV from a steady fall. "
            "Give a single slow charge or discharge of the half cell."
        )
    along = np.append(0, np.cumsum(np.hypot(np.diff(x) / SPACING, np.diff(falling_v) / SPACING_V)))
    starts = np.unique([*np.searchsorted(along, np.arange(along[-1])), 1, len(x) - 1])
    x, falling_v = (
        np.add.reduceat(a, starts) / np.diff(starts, append=len(a)) for a in (x, falling_v)
    )
    x, kept = np.unique(np.round(MARGIN + (1 - 2 * MARGIN) * x, 6), return_index=True)
    return Table(x=tuple(x.tolist()), y=tuple(np.round(falling_v[kept], 6).tolist()))
