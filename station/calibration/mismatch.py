"""Bending half-cell curves that are not quite this cell's, so that they give its charge."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression

from station.calibration.refine import Refined
from station.model import CellType
from station.model.cell_type import Table
from station.model.spme import Algebra
from station.traces.trace import Array

POINTS = 1000  # evenly spaced in charge
PASSES = 3


def absorb_mismatch(found: Refined) -> Refined:
    """The cell with what it misses in the whole charge added to its potentials.

    Each electrode takes a share in proportion to its slope: the steep one is the likelier wrong.
    """
    passes = [found]
    for _ in range(PASSES):
        cell = found.cell
        (fit, surfaces), algebra = found.followed(0), Algebra.numeric(cell)
        charge_ah = np.maximum.accumulate(fit.charge_ah)
        x, y, missed_v = (
            np.interp(np.linspace(0, charge_ah[-1], POINTS), charge_ah, values)
            for values in (*surfaces, fit.measured_v - fit.fitted_v)
        )
        slope_n, slope_p = (np.abs(np.gradient(v)) for v in (algebra.ocp_n(x), algebra.ocp_p(y)))
        share = gaussian_filter1d(slope_n / (slope_n + slope_p + 1e-12), POINTS / 30)
        data = cell.model_dump()
        data["negative"]["ocp_v"] = _shifted(cell.negative.ocp_v, x, -missed_v * share)
        data["positive"]["ocp_v"] = _shifted(cell.positive.ocp_v, y, missed_v * (1 - share))
        found = replace(found, cell=CellType.model_validate(data))
        passes.append(found)
    return min(passes, key=lambda each: each.followed(0)[0].rms_v)  # a pass can overshoot


def _shifted(table: Table, at: Array, by_v: Array) -> Table:
    order = np.argsort(at)
    volts = np.add(table.y, np.interp(table.x, at[order], by_v[order]))
    return Table(x=table.x, y=isotonic_regression(volts, increasing=False).x.round(6).tolist())
