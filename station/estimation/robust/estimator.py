"""The default estimator."""

from __future__ import annotations

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import health, normal_quantity
from station.estimation.robust import priors
from station.estimation.robust.checks import Sight, cautions, doubts, lithium_sight
from station.estimation.robust.fitting import fit
from station.estimation.robust.joint import CHANGE, JointModel, N
from station.estimation.robust.observation import Observation, P
from station.estimation.robust.solver import covariance
from station.model import CellType
from station.results.result import FitCurves, Quantity, Result
from station.traces.trace import Array

UNDETERMINED = 0.5  # of the width that an interval had before the data were seen
NEED_LITHIUM = ("soh_percent", "capacity_ah", "lli_percent", "beta_p_0")


def estimate_robust(
    cell: CellType, reference: Excitation, test: Excitation, circumstances: priors.Circumstances
) -> Result:
    """Fit both traces together."""
    measured = all(one.trace.temperature_c is not None for one in (reference, test))
    new, aged = (Observation(cell, one, measured) for one in (reference, test))
    model = JointModel(new, aged, circumstances)
    settled = fit(model)
    model.refine()
    # A cell that looks young may still hide losses that offset each other: the intervals say so.
    for source in model.ageing:
        source.size = max(source.size, 1.0)
    quantities = _quantities(model, model.linearise().posterior)
    curves, lithium = _curves(model), lithium_sight(model)
    reasons = doubts(model, quantities, curves, settled, lithium)
    return Result(
        priors=None,
        learned=None,
        **quantities,
        reliable=not reasons,
        warnings=(*reasons, *cautions(model, lithium)),
        undetermined=_undetermined(model, quantities, lithium),
        method="robust",
        residual_rms_v=float(np.sqrt(np.mean((curves.measured_v - curves.fitted_v) ** 2))),
        curves=curves,
    )


def _quantities(model: JointModel, posterior: Array) -> dict[str, Quantity]:
    amounts, per_ah = model.amounts(), 1 / model.cell.nominal_capacity_ah
    spread = amounts @ posterior @ amounts.T
    # Miscounted charge scales all three amounts alike, and no fit can see it.
    spread[3:, 3:] += model.circumstances.current_gain**2
    x, _ = model.pair[1].surfaces(model.states()[1])
    unseen = max(1 - float(np.ptp(x)), 0.0)
    spread[3, 3] += (priors.UNEVEN_LOSS * unseen * model.estimate[CHANGE][P.ACTIVE_N]) ** 2
    at = N + P.RESISTANCE
    growth = normal_quantity(model.estimate[at] * per_ah, np.sqrt(posterior[at, at]) * per_ah)
    return health(model.cell, amounts @ model.estimate, spread) | {"resistance_growth_ohm": growth}


def _undetermined(
    model: JointModel, quantities: dict[str, Quantity], lithium: Sight
) -> tuple[str, ...]:
    before = _quantities(model, covariance(model.priors.values()))
    guessed = NEED_LITHIUM if lithium == "none" else ()
    return tuple(
        name
        for name, after in quantities.items()
        if name != "beta_n_0"  # the lower voltage limit all but fixes it, with or without data
        and (name in guessed or _width(after) > UNDETERMINED * _width(before[name]))
    )


def _width(quantity: Quantity) -> float:
    return quantity.high - quantity.low


def _curves(model: JointModel) -> FitCurves:
    """As in the paper, the fitted curve is the model plus what it misses in the reference."""
    new, aged = model.pair
    time_s = aged.rows.time_s
    missed_v = np.interp(time_s, new.bins.time_s, new.mean(new.measured_v - new.full_v))
    curves = time_s, aged.rows.current_a, np.interp(time_s, new.rows.time_s, new.measured_v)
    return FitCurves(*(a[aged.usable] for a in (*curves, aged.measured_v, aged.full_v + missed_v)))
