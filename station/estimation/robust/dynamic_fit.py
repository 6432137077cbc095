"""The dynamic fit: the SPMe on reference and test together.

Where the model explains how the cell has changed, it is the more exact of the two fits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import health, normal_quantity
from station.estimation.robust import priors
from station.estimation.robust.fitting import fit, learn_reference
from station.estimation.robust.joint import CHANGE, NEW, JointModel, N
from station.estimation.robust.observation import Observation, P
from station.estimation.robust.solver import covariance
from station.model import CellType
from station.model.spme import Algebra
from station.results.result import FitCurves, Quantity
from station.traces.trace import Array

MOST_CHARGE = 0.45  # of the nominal capacity: a longer test is fitted this far
REFERENCE_LEAD = 1.3  # an aged cell uses more of its electrodes, so more of the reference is fitted


@dataclass(frozen=True, eq=False)
class DynamicFit:
    """`before` has the quantities as the priors alone give them.

    `unexplained_v` is the size of the change that the model could not explain, and `miss_v` how
    far the cell type's own potentials are from the reference.
    """

    quantities: dict[str, Quantity]
    before: dict[str, Quantity]
    curves: FitCurves
    unexplained_v: float
    miss_v: float


def fit_dynamics(
    cell: CellType, reference: Excitation, test: Excitation, circumstances: priors.Circumstances
) -> DynamicFit:
    """Fit the start of both traces together."""
    test = test.until(test.time_at(MOST_CHARGE * cell.nominal_capacity_ah))
    reference = reference.until(REFERENCE_LEAD * test.duration_s)
    measured = all(one.trace.temperature_c is not None for one in (reference, test))
    new, aged = (Observation(cell, one, measured) for one in (reference, test))
    model = JointModel(new, aged, circumstances)
    settled = fit(model)
    model.refine(rough=True)
    # A cell that looks young may still hide losses that offset each other: the intervals say so.
    for source in model.ageing:
        source.size = max(source.size, 1.0)
    unexplained_v = np.hypot(model.noises["dynamics"].size, model.noises["potentials"].size)
    return DynamicFit(
        _quantities(model, model.linearise().posterior),
        _quantities(model, covariance(model.priors.values())),
        _curves(model),
        float(unexplained_v) if settled else np.inf,
        type_miss_v(model),
    )


def fit_reference(cell: CellType, reference: Excitation) -> JointModel:
    """Fit the start of a reference alone."""
    reference = reference.until(reference.time_at(MOST_CHARGE * cell.nominal_capacity_ah))
    new = Observation(cell, reference, use_temperature=True)
    model = JointModel(new, new, priors.Circumstances())
    learn_reference(model)
    return model


def type_miss_v(model: JointModel) -> float:
    """The mean miss of the reference with the type's own potentials, past its steep start.

    It is the lesser of those with the type's rates and with the fitted ones.
    """
    new = model.pair[0]
    states = np.array([model.estimate[NEW], model.prior_mean[NEW]])
    missed_v = np.abs(new.voltage_v - new.predict(states, Algebra.numeric(model.cell)))
    late = new.bins.time_s >= new.bins.time_s[-1] / 3
    return float(np.average(missed_v[:, late], axis=1, weights=new.counts[late]).min())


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


def _curves(model: JointModel) -> FitCurves:
    """As in the paper, the fitted curve is the model plus what it misses in the reference."""
    new, aged = model.pair
    time_s = aged.rows.time_s
    missed_v = np.interp(time_s, new.bins.time_s, new.mean(new.measured_v - new.full_v))
    curves = time_s, aged.rows.current_a, np.interp(time_s, new.rows.time_s, new.measured_v)
    return FitCurves(*(a[aged.usable] for a in (*curves, aged.measured_v, aged.full_v + missed_v)))
