"""The default estimator."""

from __future__ import annotations

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import health, normal_quantity
from station.estimation.joint import JointFit, N
from station.estimation.observation import P
from station.model import CellType
from station.result import FitCurves, Result

AMOUNTS = [P.ACTIVE_N, P.ACTIVE_P, P.LITHIUM]


def estimate_robust(
    cell: CellType, reference: Excitation, test: Excitation, other_instruments: bool
) -> Result:
    """Fit both traces together."""
    fit = JointFit(cell, reference, test, other_instruments)
    linear = fit.solve()
    covariance = linear.posterior
    select = np.eye(len(fit.estimate))
    amounts = np.vstack([select[AMOUNTS], select[AMOUNTS] + select[np.add(AMOUNTS, N)]])
    quantities = health(cell, amounts @ fit.estimate, amounts @ covariance @ amounts.T)
    growth = select[N + P.RESISTANCE] / cell.nominal_capacity_ah
    new, aged = fit.pair
    missed_v = np.interp(aged.rows.time_s, new.rows.time_s, new.measured_v - new.full_v)
    curves = FitCurves(
        aged.rows.time_s,
        aged.rows.current_a,
        np.interp(aged.rows.time_s, new.rows.time_s, new.measured_v),
        aged.measured_v,
        aged.full_v + missed_v,
    )
    return Result(
        **quantities,
        resistance_growth_ohm=normal_quantity(
            growth @ fit.estimate, np.sqrt(growth @ covariance @ growth)
        ),
        reliable=True,
        warnings=(),
        undetermined=(),
        method="robust",
        residual_rms_v=float(np.sqrt(np.mean((curves.measured_v - curves.fitted_v) ** 2))),
        curves=curves,
    )
